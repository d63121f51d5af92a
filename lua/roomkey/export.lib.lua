-- Prosody's token options as the realms of a roomkey.toml.

local configmanager = require "core.configmanager";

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

---@return string? toml nil if no host uses tokens
return function ()
	local hosts, lines, written = {}, {}, {};
	for host, config in pairs(configmanager.getconfig()) do
		local is_virtual_host = host ~= "*" and not config.component_module and config.enabled ~= false;
		if is_virtual_host and configmanager.get(host, "authentication") == "token" then table.insert(hosts, host); end
	end
	table.sort(hosts);
	for _, host in ipairs(hosts) do
		local context = module:context(host);
		local realm = context:get_option_string("roomkey_realm", host);
		if not written[realm] then
			written[realm] = true;
			table.insert(lines, "\n[realm." .. to_toml(realm) .. "]");
			for _, option in ipairs(options) do
				local name, kind = option[1], option[2];
				-- In roomkey the base domain defaults to the realm's name, which may not be the host's.
				local default = name == "muc_mapper_domain_base" and realm ~= host and host or nil;
				local value = context["get_option_" .. kind](context, name, default);
				if value ~= nil then table.insert(lines, name .. " = " .. to_toml(value)); end
			end
		end
	end
	return lines[1] and table.concat(lines, "\n") .. "\n";
end
