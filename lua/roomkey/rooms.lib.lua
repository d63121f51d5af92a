-- Prosody's rooms, and taking people and rights out of them.

local jid = require "util.jid";
local st = require "util.stanza";
local now = require "util.time".monotonic;

local timers_run_for = 15; -- seconds
--- When each room last took a name's affiliation away.
---@type table<table, table<string, number>>
local stripped_at = setmetatable({}, { __mode = "k" });

local rooms = {};

--- The MUC components that have mod_token_verification, each with its site.
---@type table<string, Site>
rooms.guarded = {};

--- The names whose join is going through the modules' hooks just now.
---@type table<string, true>
rooms.joining = {};

---@param address string
---@return table? room
function rooms.find(address)
	local host = prosody.hosts[jid.host(address)];
	local muc = host and host.modules.muc;
	local room = muc and muc.get_room_from_jid(jid.bare(address));
	return room and not room._data.destroyed and room or nil;
end

--- Of every component, the lobby's and the breakout rooms' too.
---@return table[]
function rooms.live()
	local live = {};
	for _, host in pairs(prosody.hosts) do
		local muc = host.modules and host.modules.muc;
		if muc then
			for room in muc.live_rooms() do live[#live + 1] = room; end
		end
	end
	return live;
end

--- Whether being let in was a right in itself.
---@param room table
---@return boolean
function rooms.is_locked(room)
	return (room:get_members_only() or room:get_password()) and true or false;
end

---@param room table
---@param name string
---@param reason string
function rooms.strip(room, name, reason)
	room:set_affiliation(true, name, "none", reason);
	stripped_at[room] = stripped_at[room] or {};
	stripped_at[room][name] = now();
end

--- Some modules set an affiliation again and again after a join, from a timer, and would give back what was just taken.
---@param event table of muc-pre-set-affiliation
---@return true? refused
function rooms.refuse_late_affiliation(event)
	local since, thread, is_main = (stripped_at[event.room] or {})[event.jid], coroutine.running();
	local is_timer = is_main or not thread; -- Lua 5.1 gives nothing on the main thread
	local is_gain = event.affiliation ~= "none" and event.affiliation ~= "outcast";
	if since and now() < since + timers_run_for and is_timer and is_gain and not event.actor and not rooms.joining[event.jid] then
		event.allowed = false;
		return true;
	end
end

--- With status 307, which Jitsi's client shows as a removal.
---@param room table
---@param full_jid string
---@param reason string
function rooms.kick(room, full_jid, reason)
	local occupant = room:get_occupant_by_real_jid(full_jid);
	if not occupant then return; end
	local sessions = 0;
	for _ in occupant:each_session() do sessions = sessions + 1; end
	if sessions == 1 then
		room:set_role(true, occupant.nick, nil, reason);
		return;
	end
	-- The other sessions under this nickname stay, and Prosody can only kick them all.
	occupant:remove_session(full_jid);
	room:save_occupant(occupant);
	room:route_stanza(st.presence({ type = "unavailable", from = occupant.nick, to = full_jid })
		:tag("x", { xmlns = "http://jabber.org/protocol/muc#user" })
			:tag("item", { affiliation = "none", role = "none" }):text_tag("reason", reason):up()
			:tag("status", { code = "307" }):up()
			:tag("status", { code = "110" }):up());
end

return rooms;
