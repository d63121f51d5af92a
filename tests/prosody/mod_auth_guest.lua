-- A guest host that behaves as Jitsi's jitsi-anonymous does: it can resume, and it brings its own ANONYMOUS mechanism.

local sasl = require "util.sasl";

module:provides("auth", {
	user_exists = function () return nil; end;
	get_sasl_handler = function (session)
		return sasl.new(module.host, { anonymous = function (handler)
			for _, earlier in pairs(prosody.full_sessions) do
				if session.previd and earlier.resumption_token == session.previd then handler.username = earlier.username; end
			end
			if not handler.username then session.auth_token = nil; end
			return true;
		end });
	end;
});

sasl.registerMechanism("ANONYMOUS", { "anonymous" }, function (handler)
	local name = require "util.uuid".generate();
	local ok, condition, text = handler.profile.anonymous(handler, name, handler.realm);
	handler.username = ok and (handler.username or name) or nil;
	return ok and "success" or "failure", condition, text;
end);
