-- Logs in as the hybrid Matrix module does: some tokens are signed with a known word, and then vouched for elsewhere.
-- A client steers it through `customusername` in its URL.

local formdecode = require "util.http".formdecode;
local sasl = require "util.sasl";

local util = module:require "token/util".new(module);
util:set_asap_accepted_issuers({ util.appId, "*" });

module:hook_global("websocket-session", function (event)
	local session, query = event.session, formdecode(event.request.url.query or "");
	session.auth_token, session.previd, session.customusername = query.token, query.previd, query.customusername;
end);

local function log_in(session, handler)
	local order = session.customusername or "";
	if order == "element" or order == "stranger" then session.public_key = module:get_option_string("placeholder", "notused"); end
	local ok, condition, text = util:process_and_verify_token(session);
	if not ok then
		session.auth_token = nil;
		return false, condition, text;
	elseif order == "stranger" and session.auth_token then
		session.auth_token = nil;
		return false, "not-allowed", "not in the Matrix room";
	end
	session.probe_mark = (session.jitsi_meet_context_user or {}).mark;
	for _, earlier in pairs(prosody.full_sessions) do
		if session.previd and earlier.resumption_token == session.previd then handler.username = earlier.username; end
	end
	return true;
end

module:provides("auth", {
	user_exists = function () return nil; end;
	get_sasl_handler = function (session)
		return sasl.new(module.host, { anonymous = function (handler) return log_in(session, handler); end });
	end;
});
