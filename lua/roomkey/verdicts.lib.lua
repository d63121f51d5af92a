-- Whether a session may be in a room. Asking the daemon waits, so the answer is kept for the hooks that cannot.

local jid = require "util.jid";
local new_cache = require "util.cache".new;
local new_id = require "util.id".medium;
local core = module:shared("core");
local fields, grants, rooms, printable = core.fields, core.grants, core.rooms, core.text.printable;

local most_kept = 64; -- for each session

local cure = "To let in Jibri, Jigasi or a guest host, add its domain to token_verification_allowlist.";
local mismatch = "Room and token mismatched";
local not_asked = {
	reason = mismatch;
	hint = "another module passed the join to the room before roomkey could ask about it; the client's next try may work";
};
local other_tenant = {
	reason = mismatch;
	hint = "context.tenant differs from the prefix in the client's URL, and the room is closed to guests";
};
local login_required = {
	reason = "Authentication required"; condition = "authentication-required";
	hint = "the session has no token, and the room is closed to guests (allowUnauthenticatedAccess). " .. cure;
};
local token_required = {
	reason = "Room name cannot be matched to the one from token."; condition = "room-name-does-not-match";
	hint = "the session has no token, and enable_domain_verification is on. " .. cure;
};

local verdicts = {};

verdicts.no_such_room = {
	reason = "Room does not exist"; condition = "room-does-not-exist";
	hint = "Jicofo creates a room before anyone joins it; check that it runs, and that it is in this component's admins";
};

local use_prefix, uses = new_id() .. "-", 0;

--- The id to which the session's single-use tokens are spent. No other has it, in this Prosody or any other.
---@param session table
---@return string
function verdicts.use_of(session)
	if not session.roomkey_use then
		uses = uses + 1;
		session.roomkey_use = use_prefix .. uses;
	end
	return session.roomkey_use;
end

--- Another authentication module, or the stock one before a switch without a restart, may have taken a token by itself.
--- Its holder is no guest, so the daemon must judge that token like any other.
---@param session table
---@return Grant?
function verdicts.ensure_grant(session)
	if not session.roomkey and fields.has_claims(session) then
		grants.admit(session, { token = session.auth_token or "", public_key = session.public_key, admissions = {} });
		grants.complete(session);
	end
	return session.roomkey;
end

--- Asks about a token that is logged in already, and notes each realm that takes it.
---@param grant Grant
---@param question table what to ask besides the token
---@param room_site Site? where the room is
---@return Answer
function verdicts.ask_again(grant, question, room_site)
	local site, realm = grant.site, grant.site.realm;
	question.realm, question.token, question.public_key, question.terms = realm, grant.token, grant.public_key, grant.terms;
	question.handle = (grant.admissions[realm] or select(2, next(grant.admissions))).handle;
	local answer = site.daemon:ask("join", question);
	for _, taken in ipairs(answer.admissions or {}) do
		grant.single_use = grant.single_use or taken.single_use;
		grant.admissions[taken.realm] = grant.admissions[taken.realm]
			or { site = taken.realm == realm and site or room_site, handle = taken.handle };
	end
	if not answer.undecided then grant.realm = realm; end
	return answer;
end

--- For a token that the room's daemon has not seen: its times, single use and revocations have yet to apply.
---@param grant Grant
---@param question table
---@param site Site
---@return Answer
local function ask_afresh(grant, question, site)
	question.realm, question.token, question.public_key = site.realm, grant.token, grant.public_key;
	local admission = grant.admissions[question.realm];
	question.handle = admission and admission.handle;
	local answer = site.daemon:ask(admission and "join" or "login", question);
	if admission or answer.allowed ~= true then return answer; end
	grant.admissions[question.realm] = { site = site, handle = answer.handle };
	grant.single_use, grant.rights = grant.single_use or answer.single_use, grant.rights or answer.rights;
	return answer.join or not_asked;
end

---@param grant Grant
---@param site Site
---@param node string the room as Prosody names it
---@return Answer?
local function kept(grant, site, node)
	if grant.announced == node and grant.site == site and grant.announced_in == site.realm and grant.join then return grant.join; end
	return grant.verdicts and grant.verdicts:get(site.realm .. "\0" .. node);
end

--- Makes sure that the session's token has a verdict on the room. It may wait.
---@param session table
---@param site Site
---@param node string
function verdicts.fetch(session, site, node)
	local grant, realm = session.roomkey, site.realm;
	if not grant or kept(grant, site, node) then return; end
	local question = { room = node, prefix = session.jitsi_web_query_prefix };
	if session.close and not grant.admissions[realm] then question.session = verdicts.use_of(session); end
	local verdict;
	if grant.site and grant.site.daemon.address == site.daemon.address then
		question.room_realm = grant.site.realm ~= realm and realm or nil;
		verdict = verdicts.ask_again(grant, question, site);
	else
		verdict = ask_afresh(grant, question, site);
	end
	grant.verdicts = grant.verdicts or new_cache(most_kept);
	grant.verdicts:set(realm .. "\0" .. node, verdict);
	if session.roomkey ~= grant then return verdicts.fetch(session, site, node); end -- it resumed meanwhile
	if session.full_jid then grants.seat(session); end
end

--- Whether the verdict at hand is a yes.
---@param session table with a grant
---@param site Site
---@param node string
---@return boolean
function verdicts.opens(session, site, node)
	return (kept(session.roomkey, site, node) or not_asked).allowed == true;
end

--- Never waits, and refuses a token that has no verdict at hand.
---@param session table
---@param site Site
---@param node string
---@param room table?
---@return Answer? refusal
function verdicts.judge(session, site, node, room)
	local grant, is_closed_to_guests = session.roomkey, room and room._data.allowUnauthenticatedAccess == false;
	if not grant then
		if site.allow_empty_token then return is_closed_to_guests and login_required or nil; end
		return site.enable_domain_verification and site.asap_require_room_claim and token_required or nil;
	end
	local verdict = kept(grant, site, node) or not_asked;
	if verdict.allowed ~= true then
		-- The next try asks again.
		if verdict == grant.join then grant.join = nil; end
		if grant.verdicts then grant.verdicts:set(site.realm .. "\0" .. node, nil); end
		return verdict;
	elseif verdict.tenant_mismatch then
		(grant.hidden or session).jitsi_meet_tenant_mismatch = true;
		module:log("warn", "Tenant differs: url_tenant:%s token_tenant:%s",
			printable(session.jitsi_web_query_prefix), printable(session.jitsi_meet_str_tenant));
		return is_closed_to_guests and other_tenant or nil;
	end
end

--- Asks whether a new token opens the rooms that its session entered without it. It may wait.
---@param session table
function verdicts.review_unopened(session)
	local grant, addresses = session.roomkey, {};
	for address in pairs(grant and grant.unopened or {}) do table.insert(addresses, address); end
	for _, address in ipairs(addresses) do
		local site, node, room = rooms.guarded[jid.host(address)], jid.node(address) or "", rooms.find(address);
		if site and room then verdicts.fetch(session, site, node); end
		if session.roomkey ~= grant then return; end
		if not room then
			grant.unopened[address] = nil;
		elseif site and not verdicts.judge(session, site, node, room) then
			grant.unopened[address], session.jitsi_meet_verified_rooms[address] = nil, true;
		end
	end
end

return verdicts;
