-- Has the daemon judge a session's token, for mod_auth_token and for token/util.

local core = module:shared("core");
local fields, grants, verdicts = core.fields, core.grants, core.verdicts;
local events = prosody.events;

---@class Failure
---@field error string the SASL condition
---@field reason? string
---@field hint? string
---@field undecided? boolean nobody has judged the token

---@class Terms what a module has changed for its own checks
---@field key_server? string
---@field issuers? string[]
---@field audiences? string[]
---@field require_room_claim? boolean

local token_required = {
	error = "not-allowed"; reason = "token required";
	hint = "the URL has no token parameter and the request no Authorization header (option: allow_empty_token)";
};
local context_required = {
	error = "not-allowed"; reason = "jwt missing required context claim";
	hint = "a module set session.contextRequired, and the token has no context";
};
local closed = { error = "not-allowed", reason = "Connection closed", hint = "it closed during the check", undecided = true };

local login = {};

--- The room that the URL announces, spelt as the client will spell it. A wrong guess costs one more round trip.
---@param session table
---@return string?
local function announced_room(session)
	local room, prefix = session.jitsi_web_query_room, session.jitsi_web_query_prefix or "";
	if type(room) ~= "string" or room == "" then return nil; end
	room = room:gsub("[^%w%%%-_.!~*'()]", function (char) return ("%%%02x"):format(char:byte()); end);
	return (prefix == "" and room or "[" .. prefix .. "]" .. room):lower();
end

--- An outage throws nobody out of a meeting: the token that was admitted is good for getting back to that session.
---@param session table
---@param earlier table?
---@return boolean
local function stand_in(session, earlier)
	local grant = earlier and earlier.roomkey;
	if not (grant and grant.token == session.auth_token and next(grant.admissions)) then return false; end
	if grant.expires_at and grant.expires_at <= os.time() then return false; end
	grants.admit(session, { token = grant.token, admissions = {}, stands_in_for = earlier });
	fields.copy(session, grant.hidden or earlier);
	return true;
end

--- Waits for the verdict. A good token's claims are then on the session.
--- Asking before the client's <auth/> would save 4% of a login, but the token could expire or be revoked in between.
---@param session table a real one, or a bare table with an auth_token
---@param site Site
---@param earlier table? the session that this one is to resume
---@param terms Terms?
---@return Failure?
function login.verify(session, site, earlier, terms)
	local token, public_key, daemon, realm = session.auth_token, session.public_key, site.daemon, site.realm;
	if token == nil and site.allow_empty_token then return nil; end
	if token == nil then return token_required; end
	-- A session and the connections that resume it are one use of a single-use token.
	if earlier then session.roomkey_use = verdicts.use_of(earlier); end
	local is_real, room = session.close ~= nil, announced_room(session);
	local answer = is_real and daemon:refuse_unwatched();
	if not answer then
		answer = daemon:ask("login", {
			realm = realm; token = token; public_key = public_key; terms = terms;
			session = is_real and verdicts.use_of(session) or nil; room = room; prefix = session.jitsi_web_query_prefix;
		});
	end
	if session.destroyed then return closed; end
	local claims = answer.claims;
	if answer.allowed ~= true or type(claims) ~= "table" then
		if answer.undecided and stand_in(session, earlier) then return nil; end
		return { error = answer.condition or "not-allowed", reason = answer.reason, hint = answer.hint, undecided = answer.undecided };
	end

	grants.admit(session, {
		token = token; public_key = public_key; terms = terms; site = site; realm = realm;
		admissions = { [realm] = { site = site, handle = answer.handle, generation = answer.generation } };
		rights = answer.rights; expires_at = tonumber(claims.exp); single_use = answer.single_use;
		announced = room; announced_in = realm; join = answer.join;
	});
	fields.write_claims(session, claims, answer.room_claim or claims.room);
	events.fire_event("jitsi-authentication-token-verified", { session = session, claims = claims });
	if session.contextRequired and claims.context == nil then return context_required; end
end

return login;
