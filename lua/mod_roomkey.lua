-- What mod_auth_token and mod_token_verification share; they load it themselves.
--
-- It is also a command: `prosodyctl mod_roomkey config [FILE]` writes the site's token options as roomkey's realms.

module:set_global();

if prosody.process_type == "prosodyctl" then
	---@param arguments string[]
	---@return integer status
	function module.command(arguments)
		if arguments[1] ~= "config" then
			io.stderr:write("Usage: prosodyctl mod_roomkey config [FILE]\n");
			return 2;
		end
		local toml, path = module:require "roomkey/export"(), arguments[2];
		local file, problem = io.stdout, nil;
		if not toml then
			file, problem = nil, 'No VirtualHost has authentication = "token"';
		elseif path and io.open(path) then
			file, problem = nil, path .. " exists, and is never overwritten";
		elseif path then
			require "util.pposix".umask("077");
			file, problem = io.open(path, "w");
		end
		if not (file and file:write(toml) and file:flush()) then
			io.stderr:write(problem or "Could not write", "\n");
			return 1;
		end
		return 0;
	end
end

local daemons = module:require "roomkey/daemon";
-- Shared tables outlive a reload of this module, as the modules that fill them do.
local modules = module:shared("modules");

-- luacheck: globals sessions authenticators attach
sessions = module:require "roomkey/sessions";

--- By token host: runs the whole login on a session, and gives the failure if there is one.
---@type table<string, fun(session: table, earlier: table): table?>
authenticators = module:shared("authenticators");

---@class Site a token host's options
---@field daemon Daemon
---@field realm string
---@field allow_empty_token boolean
---@field enable_domain_verification boolean
---@field asap_require_room_claim boolean

--- Ties a module to a token host. The table that it gives follows reloads of the configuration.
---@param owner table the module's API
---@param host string
---@return Site
function attach(owner, host)
	local context, site = module:context(host), {};
	local function read_options()
		site.daemon, site.realm = daemons.of(context);
		local options = {};
		for name, default in pairs { allow_empty_token = false, enable_domain_verification = true, asap_require_room_claim = true } do
			site[name] = context:get_option_boolean(name, default) == true;
			options[name] = site[name];
		end
		for _, name in ipairs { "app_id", "signature_algorithm", "muc_mapper_domain_base" } do
			options[name] = context:get_option_string(name);
		end
		for _, name in ipairs { "asap_accepted_issuers", "asap_accepted_audiences" } do
			local list = context:get_option_array(name);
			options[name] = list and list[1] and list or nil;
		end
		modules[owner] = { daemon = site.daemon, report = { host = owner.host, module = owner.name, realm = site.realm, options = options } };
		if not site.daemon.pool then
			owner:log_status("error", "roomkey_url must be an http:// or https:// URL, and roomkey_api_token one line");
		end
	end
	read_options();
	owner:hook_global("config-reloaded", read_options);
	function owner.unload()
		modules[owner] = nil;
		if owner.name == "auth_token" then authenticators[host] = nil; end
	end
	return site;
end

if prosody.process_type == "prosody" then
	module:require "roomkey/resume"(sessions, authenticators);
	module:require "roomkey/watch"(sessions, modules);
end
