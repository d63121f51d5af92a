-- Like Matrix's module of this name, it verifies by itself and leaves no room or domain on the session.

module:provides("auth", {
	user_exists = function () return nil; end;
	get_sasl_handler = function (session)
		return require "util.sasl".new(module.host, { anonymous = function ()
			session.auth_token, session.jitsi_meet_context_user = "from Element", { name = "Someone" };
			return true;
		end });
	end;
});
