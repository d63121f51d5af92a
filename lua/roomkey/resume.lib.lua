-- Resuming a session (XEP-0198), perhaps with another token.
--
-- Prosody swaps the two sessions in one step, in which nothing may wait. So the token is judged before mod_smacks
-- sees <resume/>, and the swap only reads the outcome.

local core = module:shared("core");
local endings, fields, grants = core.endings, core.fields, core.grants;
local resumable, rooms, sites, verdicts = core.resumable, core.rooms, core.sites, core.verdicts;

local resume = {};

---@class Clearance of a connection's grant, for the session that it is to resume
---@field session table
---@field rooms? table<string, true> those of the session's that the grant opens; absent for the same token
---@field unopened? table<string, true> the others

---@type table<table, Clearance>
local clearances = setmetatable({}, { __mode = "k" });

---@param addresses table<string, true>?
---@return table<string, true>
local function still_there(addresses)
	local existing = {};
	for address in pairs(addresses or {}) do existing[address] = rooms.find(address) and true; end
	return existing;
end

--- The connection's token must open every room that the session needed one for, or was a guest in.
---@param connection table
---@param session table
---@return Clearance?
---@return Answer|table? refusal
local function check_rooms(connection, session)
	local grant, previous = connection.roomkey, session.roomkey;
	local opened, unopened = still_there(session.jitsi_meet_verified_rooms), previous and previous.unopened and still_there(previous.unopened);
	-- Lent for the questions alone: the resume may yet fail, and the connection go on as a session of its own.
	connection.jitsi_meet_verified_rooms, grant.unopened = opened, unopened;
	local result = prosody.events.fire_event("jitsi-verify-session-rooms", { session = connection });
	local is_refused = result == false or (type(result) == "table" and result.res == false);
	if not is_refused then verdicts.review_unopened(connection); end
	connection.jitsi_meet_verified_rooms, grant.unopened = nil, nil;
	if is_refused then return nil, result or nil; end

	-- The old connection may have joined one more room during the wait.
	for _, entered in ipairs { session.jitsi_meet_verified_rooms or {}, session.roomkey and session.roomkey.unopened } do
		for address in pairs(still_there(entered)) do
			if not (opened[address] or (unopened and unopened[address])) then return nil; end
		end
	end
	return { session = session, rooms = opened, unopened = unopened };
end

--- A guest host verifies no token, so one that a guest brings along is judged here.
---@param connection table
---@param session table
---@return Failure?
local function log_guest_in(connection, session)
	local site = sites.behind_guest_host(connection.host);
	if site then return site.authenticate(connection, session); end
	fields.clear_unverified(connection);
end

---@param event table
---@return true? handled
function resume.before(event)
	local connection = event.origin;
	clearances[connection] = nil;
	if not connection.auth_token or not connection.username or connection.full_jid then return; end
	local session = resumable.find(connection.host, event.stanza.attr.previd);
	if not session or session.username ~= connection.username then return; end

	local failure = not fields.is_verified(connection) and log_guest_in(connection, session);
	if failure and failure.undecided then
		endings.close_unjudged(connection, failure.reason, true);
	elseif failure then
		endings.close(connection, failure.reason);
		endings.close(session, failure.reason);
	end
	if connection.destroyed then return true; end

	local grant = connection.roomkey;
	if not grant or session.destroyed then return; end
	local is_same_token, clearance, refusal = session.roomkey and session.roomkey.token == grant.token, nil, nil;
	if grant.stands_in_for and not (is_same_token and grant.stands_in_for == session) then
		refusal = { undecided = true, reason = "The token could not be checked" };
	elseif is_same_token then
		clearance = { session = session };
	else
		clearance, refusal = check_rooms(connection, session);
	end
	if refusal and refusal.undecided then endings.close_unjudged(connection, refusal.reason, true); end
	if connection.destroyed then return true; end
	clearances[connection] = clearance;
	if not clearance then
		module:log("warn", "%s resumes with a token that does not cover its rooms, and keeps its claims", session.full_jid);
	end
end

--- Prosody 13 calls this during the swap, and 0.12 after it.
---@param session table the one that lives on
---@param connection table
function resume.swap(session, connection)
	session.jitsi_breakout_main_jid = connection.jitsi_breakout_main_jid or session.jitsi_breakout_main_jid;
	-- Prosody paused the connection for our wait, and would wake it through a session that no longer has it.
	if session.conn and session.conn.resume then session.conn:resume(); end
	local clearance = clearances[connection];
	if clearance and clearance.session == session and connection.roomkey then
		grants.adopt(session, connection, clearance);
	else
		grants.drop(connection);
	end
	clearances[connection] = nil;
end

--- What is left of the new connection's own session.
---@param session table
---@param connection table
function resume.after(session, connection)
	if not connection.destroyed then
		resume.swap(session, connection);
		-- Stanzas that came during our wait are queued on that session, which would send them with no sender.
		connection.type = "c2s_destroyed";
	end
	-- A ban check that answers late closes the session that it was shown at the login.
	function connection.close(_, reason)
		if not session.destroyed then endings.close(session, type(reason) == "table" and reason.text or "Closed by a module"); end
	end
end

return resume;
