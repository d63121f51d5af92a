-- The ways to end a session. Jitsi's client shows no text, so the way is all that a person gets.

local add_filter = require "util.filters".add_filter;
local destroy_session = require "core.sessionmanager".destroy_session;
local st = require "util.stanza";
local timer = require "util.timer";

local bosh_looks, bosh_look_every = 20, 0.1;

local endings = {};

--- For good, hibernating or not.
---@param session table
---@param text string
---@param condition string? policy-violation if absent
function endings.close(session, text, condition)
	local reason = { condition = condition or "policy-violation", text = text };
	if session.websocket_request then
		-- Prosody 13 leaves the prefix undeclared, and a browser then sees no error but a dropped connection.
		local attributes = { xmlns = "urn:ietf:params:xml:ns:xmpp-streams" };
		reason = st.stanza("stream:error", { ["xmlns:stream"] = "http://etherx.jabber.org/streams" })
			:tag(reason.condition, attributes):up():text_tag("text", text, attributes);
	end
	session:close(reason);
	if not session.destroyed then
		-- Prosody 0.12 leaves a WebSocket session standing if it has no connection.
		session.resumption_token = nil;
		destroy_session(session, text);
	end
end

--- The same, once the client has what was sent to it. BOSH would drop what its client has yet to fetch.
---@param session table
---@param text string
function endings.close_after_delivery(session, text)
	if not session.send_buffer or session.resumption_token then return endings.close(session, text); end
	add_filter(session, "stanzas/in", function () return nil; end, 10000);
	local looks = 0;
	timer.add_task(bosh_look_every, function ()
		looks = looks + 1;
		if session.destroyed then return; end
		if looks < bosh_looks and (session.send_buffer[1] or not session.requests[1]) then return bosh_look_every; end
		endings.close(session, text);
	end);
end

--- For a login that nobody could judge. The client would take a SASL failure for a bad token, and not try again.
---@param session table not bound yet
---@param text string
---@param is_resuming boolean? then the socket just closes, upon which the client tries to resume again
function endings.close_unjudged(session, text, is_resuming)
	if is_resuming and session.conn and not session.send_buffer then
		local connection = session.conn;
		destroy_session(session, text);
		connection:close();
	elseif not session.destroyed then
		endings.close(session, text, "internal-server-error");
	end
	session.base_type = "c2s"; -- mod_saslauth reads this even from a session that is gone
end

return endings;
