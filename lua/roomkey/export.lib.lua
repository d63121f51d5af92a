-- Prosody's token options as the realms of a roomkey.toml.

local configmanager = require "core.configmanager";
local hosts = module:require "roomkey/hosts";

local options = {
	{ "app_id", "string" };
	{ "app_secret", "string" };
	{ "asap_key_server", "string" };
	{ "cache_keys_url", "string" };
	{ "signature_algorithm", "string" };
	{ "asap_accepted_issuers", "array" };
	{ "asap_accepted_audiences", "array" };
	{ "asap_require_room_claim", "boolean" };
	{ "allow_empty_token", "boolean" };
	{ "enable_domain_verification", "boolean" };
	{ "muc_mapper_domain_base", "string" };
	{ "muc_mapper_domain_prefix", "string" };
	{ "muc_mapper_domain", "string" };
	{ "jwt_pubkey_cache_size", "number" };
	{ "token_regex_enabled", "boolean" };
	{ "token_regex_room_max_length", "number" };
};

---@param value string|number|boolean|table
---@return string
local function to_toml(value)
	if type(value) == "table" then
		local items = {};
		for i, item in ipairs(value) do items[i] = to_toml(tostring(item)); end
		return "[" .. table.concat(items, ", ") .. "]";
	elseif type(value) == "string" then
		return '"' .. value:gsub('["\\]', "\\%0"):gsub("%c", function (char) return ("\\u%04x"):format(char:byte()); end) .. '"';
	elseif type(value) == "number" then
		return ("%d"):format(math.floor(value));
	end
	return tostring(value);
end

--- Jitsi's modules check the system's tokens like a login's, but with the other key server.
local of_the_system_too = {
	app_id = true; asap_accepted_issuers = true; asap_accepted_audiences = true; asap_require_room_claim = true;
	jwt_pubkey_cache_size = true;
};

--- The hosts that log people in by token, and those whose other modules have the keys to check one.
---@return string[] hosts
---@return table<string, string[]> system_key_servers by host
local function find_token_hosts()
	local found, key_servers = {}, {};
	for host, config in pairs(configmanager.getconfig()) do
		local token_host = hosts.token_host_for(host);
		local takes_tokens = hosts.logs_in_by_token(token_host) or (hosts.has_keys(token_host) and configmanager.get(token_host, "app_id"));
		if token_host ~= "*" and config.enabled ~= false and takes_tokens and not configmanager.get(token_host, "component_module") then
			if not key_servers[token_host] then table.insert(found, token_host); end
			key_servers[token_host] = key_servers[token_host] or {};
			table.insert(key_servers[token_host], module:context(host):get_option_string("prosody_password_public_key_repo_url", ""));
		end
	end
	table.sort(found);
	return found, key_servers;
end

---@param lines string[]
---@param context table the host's module API
---@param realm string
---@param wanted table<string, true>? all options if absent
local function write_options(lines, context, realm, wanted)
	for _, option in ipairs(options) do
		local name, kind = option[1], option[2];
		-- In roomkey the base domain defaults to the realm's name, which may not be the host's.
		local default = name == "muc_mapper_domain_base" and realm ~= context.host and context.host or nil;
		local value = context["get_option_" .. kind](context, name, default);
		-- For a word that it does not know, Prosody gives nil, which Jitsi's modules take for false.
		if kind == "boolean" and value == nil and context:get_option(name) ~= nil then value = false; end
		if value ~= nil and (not wanted or wanted[name]) then table.insert(lines, name .. " = " .. to_toml(value)); end
	end
end

---@param lines string[]
---@param context table
---@param realm string
---@param urls string[]
local function write_system_realms(lines, context, realm, urls)
	table.sort(urls);
	local seen, count = { [""] = true }, 0;
	for _, url in ipairs(urls) do
		if not seen[url] then
			seen[url], count = true, count + 1;
			table.insert(lines, "\n[realm." .. to_toml(realm .. "/system" .. (count > 1 and "-" .. count or "")) .. "]");
			table.insert(lines, "system_of = " .. to_toml(realm));
			table.insert(lines, "asap_key_server = " .. to_toml(url));
			local algorithm = context:get_option_string("signature_algorithm", "");
			if algorithm:find("^RS") then table.insert(lines, "signature_algorithm = " .. to_toml(algorithm)); end
			write_options(lines, context, realm, of_the_system_too);
		end
	end
end

---@return string? toml nil if no host uses tokens
return function ()
	local token_hosts, key_servers = find_token_hosts();
	-- Of the hosts that share a realm, the one with the meetings has its options.
	local source, urls, realms = {}, {}, {};
	for _, host in ipairs(token_hosts) do
		local realm = module:context(host):get_option_string("roomkey_realm", host);
		if not source[realm] then table.insert(realms, realm); end
		if not source[realm] or (hosts.has_muc(host) and not hosts.has_muc(source[realm])) then source[realm] = host; end
		urls[realm] = urls[realm] or {};
		for _, url in ipairs(key_servers[host]) do table.insert(urls[realm], url); end
	end
	local lines = {};
	for _, realm in ipairs(realms) do
		local context = module:context(source[realm]);
		table.insert(lines, "\n[realm." .. to_toml(realm) .. "]");
		write_options(lines, context, realm);
		write_system_realms(lines, context, realm, urls[realm]);
	end
	return lines[1] and table.concat(lines, "\n") .. "\n";
end
