-- Run by `roomkey setup` through prosodyctl: prints, as one line of JSON, what Prosody makes of its configuration.
--
-- Standard input holds drafts of configuration files, in hex by path. They are read in place of the real ones.

module:set_global();

local array = require "util.array";
local configmanager = require "core.configmanager";
local json = require "util.json";
local pluginloader = require "util.pluginloader";

--- Reads the configuration again, now as Prosody's own user and without the wrapper that brought this module in.
---@param file string
---@param drafts table<string, string>
---@return string[]? files
---@return string? problem
local function load_configuration(file, drafts)
	local open, files = io.open, array();
	-- luacheck: push ignore 122/io
	io.open = function (path, mode)
		files:push(path);
		if not drafts[path] then return open(path, mode); end
		local text = drafts[path]:gsub("..", function (digits) return string.char(tonumber(digits, 16)); end);
		return { read = function () return text; end, close = function () end };
	end
	local ok, _, problem = configmanager.load(file);
	io.open = open;
	-- luacheck: pop
	return ok and files or nil, problem;
end

---@param folder string
---@param name string
---@return boolean
local function holds(folder, name)
	local file = io.open(folder .. "/" .. name);
	return file ~= nil and file:close() == true;
end

---@return table[]
local function describe_folders()
	return array(configmanager.get("*", "plugin_paths") or {}):map(function (path)
		return { path = path, is_shim = holds(path, "mod_roomkey.lua"), has_auth_token = holds(path, "mod_auth_token.lua") };
	end);
end

---@return table[]
local function describe_hosts()
	local hosts = array();
	for name, options in pairs(configmanager.getconfig()) do
		if name ~= "*" and not options.component_module and options.enabled ~= false then
			local context = module:context(name);
			hosts:push({
				name = name;
				authentication = context:get_option_string("authentication", "internal_hashed");
				realm = context:get_option_string("roomkey_realm", name);
				roomkey_url = context:get_option_string("roomkey_url");
				roomkey_api_token = context:get_option_string("roomkey_api_token");
			});
		end
	end
	return hosts;
end

---@param arguments string[] the main configuration file
---@return integer status
function module.command(arguments)
	local files, problem = load_configuration(arguments[1], json.decode(io.read("*a")));
	if not files then
		io.stderr:write(tostring(problem), "\n");
		return 1;
	end
	local has_realms, realms = pcall(module:require "roomkey/export");
	-- Only the plugin installer's folder comes ahead of the copy of the shim that this runs with.
	local overriding;
	for _, name in ipairs { "auth_token", "token_verification" } do
		local source, path = pluginloader.load_resource(name);
		if source and path:sub(1, #prosody.paths.installer) == prosody.paths.installer then overriding = path; end
	end
	print("\nroomkey-survey " .. json.encode({
		files = files;
		folders = describe_folders();
		hosts = describe_hosts();
		base_domain = module:get_option_string("muc_mapper_domain_base");
		overriding = overriding;
		realms = has_realms and realms or nil;
		export_error = not has_realms and tostring(realms) or nil;
	}));
	return 0;
end
