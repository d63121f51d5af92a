-- Run by `roomkey setup` through prosodyctl: prints, as one line of JSON, what Prosody makes of its configuration.
--
-- Standard input holds drafts of configuration files, in hex by path. They are read in place of the real ones.

module:set_global();

local array = require "util.array";
local configmanager = require "core.configmanager";
local json = require "util.json";
local pluginloader = require "util.pluginloader";
local export = module:require "roomkey/export";
local token_hosts = module:require "roomkey/hosts";

--- What a switch or a text would be compared with.
local likely_values = { "1", "0", "true", "false" };

--- Reads the configuration again, now as Prosody's own user and without the wrapper that brought this module in.
---@param file string
---@param drafts table<string, string>
---@param if_unset fun(variable: string): string? gives a value to a variable that has none
---@return string[]? files
---@return string? problem
local function load_configuration(file, drafts, if_unset)
	local open, getenv, files = io.open, os.getenv, array();
	-- luacheck: push ignore 122/io 122/os
	os.getenv = function (variable) return getenv(variable) or if_unset(variable); end
	io.open = function (path, mode)
		files:push(path);
		if not drafts[path] then return open(path, mode); end
		local text = drafts[path]:gsub("..", function (digits) return string.char(tonumber(digits, 16)); end);
		return { read = function () return text; end, close = function () end };
	end
	local ok, _, problem = configmanager.load(file);
	io.open, os.getenv = open, getenv;
	-- luacheck: pop
	return ok and files or nil, problem;
end

--- The realms as they would be if Prosody's own process had a variable that this one lacks.
---@param file string
---@param drafts table<string, string>
---@param unset table<string, true>
---@return table[]
local function describe_variants(file, drafts, unset)
	local variants = array();
	for variable in pairs(unset) do
		for _, value in ipairs(likely_values) do
			local is_loaded = load_configuration(file, drafts, function (name) return name == variable and value or nil; end);
			local has_realms, realms = pcall(export);
			if is_loaded and has_realms then variants:push({ variable = variable, realms = realms or "" }); end
		end
	end
	return variants;
end

---@param path string
---@return string? content
local function read(path)
	local file = io.open(path);
	if not file then return nil; end
	local content = file:read("*a");
	file:close();
	return content;
end

---@param folder string
---@param name string
---@return boolean
local function holds(folder, name)
	return read(folder .. "/" .. name) ~= nil;
end

--- The operator's own versions of what the shim stands in for: those that come ahead of another, and differ from it.
---@return string[]
local function find_patched()
	local patched = array();
	for _, name in ipairs { "mod_auth_token", "mod_token_verification", "token/util.lib" } do
		local paths = array();
		for _, folder in ipairs(configmanager.get("*", "plugin_paths") or {}) do
			for _, file in ipairs { name .. "/" .. name .. ".lua", name .. ".lua" } do
				if holds(folder, file) and not holds(folder, "mod_roomkey.lua") then paths:push(folder:gsub("/+$", "") .. "/" .. file); end
			end
		end
		if paths[2] and read(paths[1]) ~= read(paths[#paths]) then patched:push(paths[1]); end
	end
	return patched;
end

---@return table[]
local function describe_folders()
	return array.map(configmanager.get("*", "plugin_paths") or {}, function (path)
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
				lacks_keys = token_hosts.logs_in_by_token(name) and not token_hosts.has_keys(name);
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
	local file, drafts, unset = arguments[1], json.decode(io.read("*a")), {};
	local files, problem = load_configuration(file, drafts, function (variable) unset[variable] = true; end);
	if files and type(configmanager.get("*", "plugin_paths") or {}) ~= "table" then
		files, problem = nil, "plugin_paths must be a list in braces";
	end
	if not files then
		io.stderr:write(tostring(problem), "\n");
		return 1;
	end
	local has_realms, realms = pcall(export);
	-- Only the plugin installer's folder comes ahead of the copy of the shim that this runs with.
	local overriding;
	for _, name in ipairs { "auth_token", "token_verification" } do
		local source, path = pluginloader.load_resource(name);
		if source and path:sub(1, #prosody.paths.installer) == prosody.paths.installer then overriding = path; end
	end
	local survey = {
		files = files;
		folders = describe_folders();
		hosts = describe_hosts();
		base_domain = module:get_option_string("muc_mapper_domain_base");
		overriding = overriding;
		patched = find_patched();
		realms = has_realms and realms or nil;
		export_error = not has_realms and tostring(realms) or nil;
	};
	survey.variants = describe_variants(file, drafts, unset); -- last, as it loads other configurations
	print("\nroomkey-survey " .. json.encode(survey));
	return 0;
end
