-- Takes back all that revoked tokens gave: their sessions, and the rights that they left with a name in a room.

local jid = require "util.jid";
local xpcall = require "util.xpcall".xpcall;
local core = module:shared("core");
local endings, grants, rooms = core.endings, core.grants, core.rooms;

local reason = "Token has been revoked";

---@class Loss of one name
---@field rooms table<string, true>
---@field is_locked_out? boolean one of them has a lobby or a password, which the token may have got it past

---@param revoked Grant[]
---@return table<string, Loss> by name
local function find_losses(revoked)
	local losses = {};
	for _, grant in ipairs(revoked) do
		-- A session keeps the features that it got as a moderator even when the room is gone.
		if grant.name and not grants.is_replaced(grant, nil) then losses[grant.name] = losses[grant.name] or { rooms = {} }; end
		for address in pairs(grant.name and grant.rooms or {}) do
			local room = rooms.find(address);
			if room and not grants.is_replaced(grant, address) then
				local loss = losses[grant.name] or { rooms = {} };
				losses[grant.name], loss.rooms[address] = loss, true;
				loss.is_locked_out = loss.is_locked_out or rooms.is_locked(room);
			end
		end
	end
	return losses;
end

---@param room table
---@param leaving table<string, table> sessions by full JID
---@param losses table<string, Loss>
local function clear_room(room, leaving, losses)
	-- Lobby and breakout rooms check no token, and take their rights from the main room.
	local is_side_room = not rooms.guarded[jid.host(room.jid)];
	local function loss_of(name)
		local loss = losses[name];
		return loss and (loss.rooms[room.jid] or (is_side_room and next(loss.rooms))) and loss or nil;
	end
	local kicked, stripped, demoted = {}, {}, {};
	for nick, occupant in room:each_occupant() do
		local loss = loss_of(occupant.bare_jid);
		local must_leave = loss and (is_side_room and loss.is_locked_out or rooms.is_locked(room));
		for full_jid in occupant:each_session() do
			if must_leave or leaving[full_jid] then table.insert(kicked, full_jid); end
		end
		if loss then table.insert(demoted, nick); end
	end
	for name, affiliation in room:each_affiliation() do
		if affiliation ~= "outcast" and loss_of(name) then table.insert(stripped, name); end
	end
	for _, full_jid in ipairs(kicked) do rooms.kick(room, full_jid, reason); end
	for _, name in ipairs(stripped) do rooms.strip(room, name, reason); end
	for _, nick in ipairs(demoted) do
		if room:get_role(nick) == "moderator" then room:set_role(true, nick, "participant", reason); end
	end
end

---@param revoked Grant[]
return function (revoked)
	local sessions, leaving = {}, {};
	for _, grant in ipairs(revoked) do
		local session = grants.held[grant] and grant.holder;
		grants.forget(grant);
		if session and not session.destroyed then
			module:log("info", "Closing %s: its token was revoked", session.full_jid or session.id);
			grants.drop(session);
			table.insert(sessions, session);
			if session.full_jid then leaving[session.full_jid] = session; end
		end
	end
	local losses = find_losses(revoked);
	for name, loss in pairs(losses) do
		for _, session in pairs((prosody.bare_sessions[name] or {}).sessions or {}) do
			if not leaving[session.full_jid] then module:log("info", "%s loses the rights that a revoked token gave", session.full_jid); end
			grants.reset_features(session);
			-- Having been in the main room is all that its breakout rooms ask for.
			local main = loss.rooms[session.jitsi_breakout_main_jid] and rooms.find(session.jitsi_breakout_main_jid);
			if main and rooms.is_locked(main) then session.jitsi_breakout_main_jid = nil; end
		end
	end
	for _, room in ipairs(rooms.live()) do
		-- Other modules hook all of this, and an error in one must not keep a session alive.
		local ok, problem = xpcall(clear_room, debug.traceback, room, leaving, losses);
		if not ok then module:log("error", "Rights from a revoked token may remain in %s: %s", room.jid, problem); end
	end
	for _, session in ipairs(sessions) do endings.close_after_delivery(session, reason); end
end
