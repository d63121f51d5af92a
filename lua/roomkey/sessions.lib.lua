-- What a verified token puts on a session, and the sessions that hold one.

local destroy_session = require "core.sessionmanager".destroy_session;
local new_id = require "util.id".medium;

---@class Admission one realm's "yes" to a login
---@field daemon Daemon
---@field handle string
---@field generation string the state of the revocations against which it was last checked
---@field room? string the one that the login asked about
---@field join? Answer the verdict on that room

---@class Login kept as session.roomkey
---@field token string
---@field public_key? string
---@field single_use? boolean
---@field admissions table<string, Admission> by realm
---@field verdicts? table<string, Answer> on later rooms, by realm and room
---@field asked? integer how many of those it has had

local most_verdicts = 64; -- for each session

local token_fields = {
	"roomkey"; "auth_token"; "_jitsi_auth_done";
	"jitsi_meet_room"; "jitsi_meet_domain"; "jitsi_meet_auth_issuer"; "jitsi_meet_str_tenant"; "jitsi_meet_tenant_mismatch";
	"jitsi_meet_context_user"; "jitsi_meet_context_group"; "jitsi_meet_context_features"; "jitsi_meet_context_room";
};

--- Survives a reload of the modules.
---@type table<table, true>
local with_token = setmetatable(module:shared("/*/roomkey/sessions"), { __mode = "k" });

local sessions = { with_token = with_token };
local type = type;

--- Other modules index these fields without looking.
---@param value any
---@return table?
local function table_or_nil(value)
	return type(value) == "table" and value or nil;
end

local use_prefix, uses = new_id() .. "-", 0;

--- An id to which a single-use token can be spent. No other session has it, in this Prosody or any other.
---@return string
function sessions.new_use()
	uses = uses + 1;
	return use_prefix .. uses;
end

--- Notes that a realm took the session's token, so that its revocations are watched.
---@param session table
---@param login Login
---@param daemon Daemon
---@param realm string as it was asked: a reload may have changed the site's during the wait
---@param answer table becomes the admission
---@param room string? the one that was asked about
function sessions.admit(session, login, daemon, realm, answer, room)
	answer.claims, answer.daemon, answer.room = nil, daemon, room;
	login.admissions[realm] = answer;
	login.single_use = login.single_use or answer.single_use;
	session.roomkey, with_token[session] = login, true;
end

---@param session table
---@param claims table
---@param room string? the room claim as text
function sessions.set_claims(session, claims, room)
	local context = table_or_nil(claims.context) or {};
	session.jitsi_meet_room = room;
	session.jitsi_meet_domain = claims.sub;
	session.jitsi_meet_auth_issuer = claims.iss;
	session.jitsi_meet_str_tenant = context.tenant;
	session.jitsi_meet_context_user = table_or_nil(context.user);
	session.jitsi_meet_context_group = context.group;
	session.jitsi_meet_context_features = table_or_nil(context.features);
	session.jitsi_meet_context_room = table_or_nil(context.room);
	if claims.context == nil and claims.user_id then
		session.jitsi_meet_context_user = { id = claims.user_id };
	end
end

--- Gives `session` the token and claims of `source`.
---@param session table
---@param source table
function sessions.copy(session, source)
	for _, field in ipairs(token_fields) do session[field] = source[field]; end
	with_token[session] = source.roomkey and true;
end

--- Many modules take a non-nil auth_token as proof of login.
---@param session table
function sessions.clear(session)
	sessions.copy(session, {});
end

--- Whether any module has taken a token on this session, as opposed to merely finding one in its URL.
---@param session table
---@return boolean
function sessions.has_claims(session)
	return (session.jitsi_meet_room or session.jitsi_meet_domain) ~= nil;
end

--- Ends a session for good, hibernating or not.
---@param session table
---@param text string
function sessions.close(session, text)
	session:close({ condition = "policy-violation", text = text });
	if not session.destroyed then
		-- Prosody 0.12 leaves a WebSocket session standing if it has no connection.
		session.resumption_token = nil;
		destroy_session(session, text);
	end
end

--- A connection that logs in to resume a session spends no single-use token, but it might bind a session of its
--- own instead. Then it takes the earlier one's place, so that one token never has two sessions.
---@param session table
function sessions.close_rivals(session)
	if not (session.roomkey and session.roomkey.single_use) then return; end
	local rivals = {};
	for other in pairs(with_token) do
		if other ~= session and other.roomkey_use and other.roomkey_use == session.roomkey_use then table.insert(rivals, other); end
	end
	for _, rival in ipairs(rivals) do sessions.close(rival, "Token has already been used"); end
end

---@param host string
---@param resumption_token string?
---@return table? session
function sessions.find_resumable(host, resumption_token)
	if resumption_token == nil then return nil; end
	for _, session in pairs(prosody.full_sessions) do
		if session.resumption_token == resumption_token and session.host == host then return session; end
	end
end

---@param login Login
---@param realm string
---@param node string the room as Prosody names it
---@return Answer?
function sessions.verdict_on(login, realm, node)
	local admission = login.admissions[realm];
	return admission and admission.room == node and admission.join or login.verdicts and login.verdicts[realm .. "\0" .. node];
end

--- Takes the place of any earlier verdict on that room. Old ones are dropped now and then, and asked for again.
---@param login Login
---@param realm string
---@param node string
---@param verdict Answer?
function sessions.set_verdict(login, realm, node, verdict)
	local admission = login.admissions[realm];
	if admission and admission.room == node then admission.join = nil; end
	if verdict then login.asked = (login.asked or 0) + 1; end
	if not login.verdicts or (verdict and login.asked % most_verdicts == 0) then login.verdicts = {}; end
	login.verdicts[realm .. "\0" .. node] = verdict;
end

--- A client's text for the log, kept on its line.
---@param text any
---@return string
function sessions.printable(text)
	return (tostring(text):sub(1, 600):gsub("%c", "?"));
end

return sessions;
