-- Which of Prosody's hosts take tokens, by the configuration alone.

local configmanager = require "core.configmanager";
local get = configmanager.get;

local token_providers = { token = true, hybrid_matrix_token = true };

local hosts = {};

---@param host string
---@return table? options those in the host's own section
local function virtual_host(host)
	local options = host ~= "*" and rawget(configmanager.getconfig(), host);
	return options and not options.component_module and options or nil;
end

---@param host string
---@return string?
function hosts.parent(host)
	return host:match("^[^.]+%.(.+)");
end

---@param host string
---@return boolean
function hosts.logs_in_by_token(host)
	return token_providers[get(host, "authentication")] == true;
end

--- Whether Prosody has a key of its own for the host, as Jitsi's modules need.
---@param host string
---@return boolean
function hosts.has_keys(host)
	return (get(host, "app_secret") or get(host, "asap_key_server") or get(host, "cache_keys_url")) ~= nil;
end

--- The keys may be in roomkey alone, so their absence says nothing.
---@param host string
---@return boolean
function hosts.has_token_options(host)
	return hosts.logs_in_by_token(host) or (get(host, "app_id") or get(host, "roomkey_realm")) ~= nil;
end

--- The host whose realm serves a module on `host`. One that only inherits global options belongs to the main host.
---@param host string
---@return string
function hosts.token_host_for(host)
	local own = virtual_host(host);
	if own and (hosts.logs_in_by_token(host) or rawget(own, "app_id") or rawget(own, "roomkey_realm")) then return host; end
	local base, parent = get(host, "muc_mapper_domain_base"), hosts.parent(host);
	if base and virtual_host(base) then return base; end
	return parent and virtual_host(parent) and hosts.token_host_for(parent) or host;
end

--- Whether meetings are held under the host, as opposed to one for guests or for JaaS components.
---@param host string
---@return boolean
function hosts.has_muc(host)
	for name, options in pairs(configmanager.getconfig()) do
		if options.component_module == "muc" and hosts.parent(name) == host then return true; end
	end
	return false;
end

return hosts;
