-- What a session is entitled to: one record for each token that was taken, and the only ways in which that changes.
--
--   admit     a realm took the token; its session holds the grant, and shows its claims
--   complete  the other modules have had their say on that login
--   drop      the login failed after all, or the token was revoked
--   seat      the session is bound, and is now the one session of a single-use token
--   enter     the session is let into a room, which its token may or may not open
--   adopt     a resumed session takes over the grant of its new connection
--   retire    no session holds the grant any more
--   inherit   a module passes one name's rights in a room to another, which then depends on the same tokens
--
-- Rooms give rights to a name, and those outlast the session and the token that earned them. So a retired grant stays
-- watched for as long as its name may have any. A held one shows its claims only where its token opens the room.

local jid = require "util.jid";
local core = module:shared("core");
local endings, fields, rights, rooms = core.endings, core.fields, core.rights, core.rooms;

---@class Admission one realm's "yes", by which revocations are looked up
---@field site Site
---@field handle string
---@field generation string the state of the revocations against which it was last checked

---@class Grant kept as session.roomkey
---@field token string
---@field public_key? string one that a module brought
---@field terms? Terms
---@field site? Site that took it; absent if a module verified the token by itself
---@field realm? string the site's, when it was last asked
---@field admissions table<string, Admission> by realm
---@field rights? string what it can earn in a room
---@field expires_at? number
---@field single_use? boolean
---@field holder? table the session
---@field stands_in_for? table the session that this connection may resume; nobody could judge its token again
---@field features? table the token's own; a moderator can give the session others
---@field extras? string[] the fields that other modules set at its login
---@field snapshot? table of the session, until another module's login is complete
---@field name? string the holder's bare JID, once it has entered a room
---@field rooms? table<string, true> those that it opened; the holder's jitsi_meet_verified_rooms
---@field unopened? table<string, true> rooms that the holder entered without its help
---@field hidden? table the holder's fields, while they must not count
---@field features_given? table those that it got from a moderator meanwhile
---@field announced? string the room that the login asked about
---@field announced_in? string the realm that it asked
---@field join? Answer the verdict on that room
---@field verdicts? table the cache of those on other rooms

---@type table<Grant, true>
local held = {};
--- By name, then by token.
---@type table<string, table<string, Grant>>
local retired = {};
--- By the id to which single-use tokens are spent.
---@type table<string, table>
local seats = setmetatable({}, { __mode = "v" });

local grants = { held = held };

--- To Jitsi, no features at all mean every one for an owner, which the token may have made the session elsewhere.
---@param session table whose claims are hidden
---@param given table? by a moderator
local function blank_features(session, given)
	session.jitsi_meet_context_features = given or (next(session.roomkey.rooms) and {} or nil);
end

--- Shows the claims unless the session is in a room that they do not open. Then they show only for `address`.
---@param session table
---@param address string? the room whose hooks are running
function grants.show_for(session, address)
	local grant = session.roomkey;
	if not (grant and grant.unopened) then return; end
	local counts = next(grant.unopened) == nil or (address and grant.rooms[address] and not grant.unopened[address]);
	if counts and grant.hidden then
		grant.features_given = session.jitsi_meet_context_features;
		fields.copy(session, grant.hidden, grant.extras);
		grant.hidden = nil;
	elseif not counts and not grant.hidden then
		grant.hidden = fields.copy({}, session, grant.extras);
		fields.clear(session, grant.extras);
		blank_features(session, grant.features_given);
	end
end

---@param grant Grant
---@return boolean
local function may_have_left_rights(grant)
	if prosody.bare_sessions[grant.name] then return true; end
	for address in pairs(grant.rooms) do
		local room = rooms.find(address);
		if room and room:get_affiliation(grant.name) then return true; end
	end
	return false;
end

---@param grant Grant that no session holds
local function keep_watching(grant)
	local by_token = retired[grant.name] or {};
	local same = by_token[grant.token] or grant;
	for address in pairs(grant.rooms) do same.rooms[address] = true; end
	for realm, admission in pairs(grant.admissions) do same.admissions[realm] = same.admissions[realm] or admission; end
	rights.merge(same, grant);
	retired[grant.name], by_token[grant.token] = by_token, same;
end

---@param grant Grant
function grants.retire(grant)
	if not held[grant] then return; end
	held[grant] = nil;
	grant.holder, grant.hidden, grant.features, grant.verdicts, grant.join = nil, nil, nil, nil, nil;
	if grant.name and may_have_left_rights(grant) then keep_watching(grant); end
end

---@param heir string
---@param giver string
---@param address string
function grants.inherit(heir, giver, address)
	for _, grant in ipairs(grants.watched()) do
		if grant.name == giver and grant.rooms[address] and (held[grant] or not grants.is_replaced(grant, address)) then
			keep_watching({
				token = grant.token; public_key = grant.public_key; terms = grant.terms; site = grant.site; realm = grant.realm;
				admissions = grant.admissions; rights = grant.rights; name = heir; rooms = { [address] = true };
			});
		end
	end
end

--- Stops watching a grant.
---@param grant Grant
function grants.forget(grant)
	held[grant] = nil;
	local by_token = retired[grant.name];
	if by_token and by_token[grant.token] == grant then
		by_token[grant.token] = nil;
		if next(by_token) == nil then retired[grant.name] = nil; end
	end
end

---@param session table a real one, or the bare table of an HTTP request, which is not watched
---@param grant Grant
function grants.admit(session, grant)
	local previous = session.roomkey;
	if session.full_jid then
		-- A login in the middle of a session: the token has yet to open any of its rooms.
		grant.unopened = previous and previous.unopened or {};
		for address in pairs(session.jitsi_meet_verified_rooms or {}) do grant.unopened[address] = true; end
		grant.name, grant.rooms = jid.bare(session.full_jid), {};
		session.jitsi_meet_verified_rooms = grant.rooms;
	end
	if previous then
		for _, name in ipairs(previous.extras or {}) do session[name] = nil; end
		grants.retire(previous);
	end
	session.roomkey, grant.holder = grant, session;
	if session.close then held[grant] = true; end
end

---@param session table
---@param snapshot table? of the session before its login, if other modules took part
function grants.complete(session, snapshot)
	local grant = session.roomkey;
	if not grant then return; end
	grant.features = session.jitsi_meet_context_features;
	if snapshot then
		grant.extras, grant.snapshot = fields.set_since(session, snapshot), nil;
		rights.add_flags(grant, session);
	end
	grants.show_for(session, nil);
end

---@param session table
function grants.drop(session)
	local grant = session.roomkey;
	if grant then grants.retire(grant); end
	fields.clear(session, grant and grant.extras);
	session.roomkey = nil;
end

--- A connection that logs in to resume a session is no second use of a token, but it might bind a session of its own
--- instead. Then it takes the earlier one's place.
---@param session table
function grants.seat(session)
	if not (session.roomkey and session.roomkey.single_use) then return; end
	local rival = seats[session.roomkey_use];
	seats[session.roomkey_use] = session;
	if rival and rival ~= session and not rival.destroyed then endings.close(rival, "Token has already been used"); end
end

---@param addresses table<string, true>?
local function forget_ended_rooms(addresses)
	for address in pairs(addresses or {}) do
		if not rooms.find(address) then addresses[address] = nil; end
	end
end

---@param session table
---@param address string
---@param is_opened boolean whether the session's token opens the room; true if it has none
function grants.enter(session, address, is_opened)
	local grant, entered = session.roomkey, session.jitsi_meet_verified_rooms or {};
	forget_ended_rooms(entered);
	forget_ended_rooms(grant and grant.unopened);
	session.jitsi_meet_verified_rooms = entered;
	if is_opened then entered[address] = true; end
	if not grant then return; end
	grant.name, grant.rooms = jid.bare(session.full_jid), entered;
	if grant.unopened or not is_opened then
		grant.unopened = grant.unopened or {};
		grant.unopened[address] = not is_opened or nil;
		grants.show_for(session, address);
	end
end

--- The same token changes nothing but what other modules have just set.
---@param session table
---@param connection table
local function renew_extras(session, connection)
	local grant, extras = session.roomkey, connection.roomkey.extras or {};
	local target, is_known = grant.hidden or session, {};
	grant.extras = grant.extras or {};
	for _, name in ipairs(grant.extras) do is_known[name] = true; end
	for _, name in ipairs(extras) do
		target[name] = connection[name];
		if not is_known[name] then table.insert(grant.extras, name); end
	end
	grant.single_use = grant.single_use or connection.roomkey.single_use;
	rights.merge(grant, connection.roomkey);
	grants.retire(connection.roomkey);
end

---@param session table the one that lives on
---@param connection table
---@param clearance Clearance
function grants.adopt(session, connection, clearance)
	local previous, grant = session.roomkey, connection.roomkey;
	if previous and previous.token == grant.token then
		renew_extras(session, connection);
	else
		local features = session.jitsi_meet_context_features;
		-- Features that a module gave may have come of the old token's rights.
		local are_kept = not previous or (not previous.hidden and features ~= previous.features and rights.cover(grant, previous));
		grants.drop(session);
		fields.copy(session, connection, grant.extras);
		if are_kept and not grant.features then session.jitsi_meet_context_features = features; end
		session.roomkey, grant.holder = grant, session;
		grant.name, grant.rooms, grant.unopened = jid.bare(session.full_jid), clearance.rooms, clearance.unopened;
		session.jitsi_meet_verified_rooms = grant.rooms;
		grants.show_for(session, nil);
	end
	session.roomkey_use, connection.roomkey = connection.roomkey_use, nil;
	grants.seat(session);
end

--- Takes back the features that came with being a moderator.
---@param session table
function grants.reset_features(session)
	local grant = session.roomkey;
	session.granted_jitsi_meet_context_user_id, session.granted_jitsi_meet_context_group_id = nil, nil;
	if grant and grant.hidden then
		grant.hidden.jitsi_meet_context_features, grant.features_given = grant.features, nil;
		blank_features(session, nil);
	else
		session.jitsi_meet_context_features = grant and grant.features;
	end
end

--- Whether a session of that name holds a token which is as good.
---@param grant Grant
---@param address string? the room in which it must count
---@return boolean
function grants.is_replaced(grant, address)
	local user = prosody.bare_sessions[grant.name];
	for _, session in pairs(user and user.sessions or {}) do
		local other = session.roomkey;
		local counts = held[other] and (not address or (other.rooms and other.rooms[address]));
		if counts and rights.cover(other, grant) then return true; end
	end
	return false;
end

--- Retires the grants of sessions that have ended, and shows claims again when the rooms that hid them have.
---@param is_thorough boolean also forgets those that can have left no right
function grants.tidy(is_thorough)
	for grant in pairs(held) do
		if grant.holder.destroyed then
			grants.retire(grant);
		elseif grant.hidden then
			forget_ended_rooms(grant.unopened);
			grants.show_for(grant.holder, nil);
		end
	end
	for _, by_token in pairs(is_thorough and retired or {}) do
		for _, grant in pairs(by_token) do
			if not may_have_left_rights(grant) then grants.forget(grant); end
		end
	end
end

---@return Grant[]
function grants.watched()
	local all = {};
	for grant in pairs(held) do all[#all + 1] = grant; end
	for _, by_token in pairs(retired) do
		for _, grant in pairs(by_token) do all[#all + 1] = grant; end
	end
	return all;
end

return grants;
