-- What mod_auth_token, mod_token_verification and token/util share; they load it themselves.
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

-- The core is started once and outlives every module, this one too: a session must stay watched for as long as it lives.
-- luacheck: globals core
core = module:shared("core");
if core.is_started then return; end

-- Each part uses only those before it.
for _, part in ipairs { "text", "fields", "endings", "sites", "rooms", "rights", "grants", "verdicts", "resumable", "login", "reports" } do
	core[part] = module:require("roomkey/" .. part);
end
if prosody.process_type == "prosody" then
	module:require "roomkey/transitions";
	module:require "roomkey/watch";
end
core.is_started = true;
