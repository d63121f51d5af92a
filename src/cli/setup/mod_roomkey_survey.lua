-- Run by `roomkey setup` through prosodyctl: prints, as one line of JSON, what Prosody makes of its configuration.
--
-- Standard input holds drafts of configuration files, in hex by path. They are read in place of the real ones.

module:set_global();

local array = require "util.array";
local configmanager = require "core.configmanager";
local hex = require "util.hex";
local json = require "util.json";
local pluginloader = require "util.pluginloader";
local set = require "util.set";
local export = module:require "roomkey/export";
local token_hosts = module:require "roomkey/hosts";
local stock = module:require "survey_of_stock";
local read = stock.read;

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
		local draft = drafts[path];
		if not draft then return open(path, mode); end
		return { read = function () return hex.decode(draft); end, close = function () end };
	end
	local ok, _, problem = configmanager.load(file);
	io.open, os.getenv = open, getenv;
	-- luacheck: pop
	return ok and files or nil, problem;
end

--- Those that a variable is likely to be compared with.
---@param files string[]
---@return table<string, true>
local function likely_values(files)
	local values = { ["1"] = true, ["0"] = true, ["true"] = true, ["false"] = true };
	for _, path in ipairs(files) do
		for _, pattern in ipairs { "[=~]=%s*([\"'])([^\n]-)%1", "([\"'])([^\"'\n]*)%1%s*[=~]=" } do
			for _, value in (read(path) or ""):gmatch(pattern) do values[value] = true; end
		end
	end
	return values;
end

--- The realms as they would be if Prosody's own process had a variable that this one lacks.
---@param file string
---@param files string[] those that it reads here
---@param unset table<string, true>
---@return table[] variants
---@return string[] untried the variables with which the files never load
local function describe_variants(file, files, unset)
	local variants, untried, values, is_read_here = array(), array(), likely_values(files), set.new(files);
	-- The value may name a file. This text does for a secret and for an included configuration.
	local made_up = setmetatable({}, { __index = function (_, path)
		return not (is_read_here:contains(path) or read(path)) and hex.encode("-- made up") or nil;
	end });
	local function try(variable, value)
		local is_loaded = load_configuration(file, made_up, function (name) return name == variable and value or nil; end);
		local has_realms, realms = pcall(export);
		if is_loaded and has_realms then variants:push({ variable = variable, realms = realms or "" }); end
	end
	for variable in pairs(unset) do
		local before = #variants;
		for value in pairs(values) do try(variable, value); end
		if #variants == before then untried:push(variable); end
	end
	if configmanager.set_credentials_directory and not os.getenv("CREDENTIALS_DIRECTORY") then
		configmanager.set_credentials_directory("/nonexistent");
		try("CREDENTIALS_DIRECTORY");
	end
	return variants, untried;
end

---@param folder string
---@param name string
---@return boolean
local function holds(folder, name)
	return read(folder .. "/" .. name) ~= nil;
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
			-- These are read raw, since a Credential that only Prosody's unit can resolve is there all the same.
			local is_complete = options.app_id and (options.app_secret or options.asap_key_server or options.cache_keys_url);
			hosts:push({
				name = name;
				authentication = context:get_option_string("authentication", "internal_hashed");
				realm = context:get_option_string("roomkey_realm", name);
				lacks_keys = token_hosts.logs_in_by_token(name) and not is_complete;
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
		realms = has_realms and realms or nil;
		export_error = not has_realms and tostring(realms) or nil;
	};
	survey.patched, survey.stock_lacks = stock.survey(configmanager.get("*", "plugin_paths") or {});
	-- Last, as it loads other configurations. No draft changes a token option.
	if not next(drafts) then survey.variants, survey.untried = describe_variants(file, files, unset); end
	print("\nroomkey-survey " .. json.encode(survey));
	return 0;
end
