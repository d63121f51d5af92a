-- Checks each join to a MUC against the session's token, through the roomkey daemon. Stands in for Jitsi's module
-- of the same name.
--
-- Other modules replay joins from timers and from other sessions' stanzas, where waiting is an error. So the verdict
-- is fetched before the MUC sees the presence; the MUC's hooks only read it, and refuse without one.

local configmanager = require "core.configmanager";
local jid = require "util.jid";
local st = require "util.stanza";
local xpcall = require "util.xpcall".xpcall;
local hosts = module:require "roomkey/hosts";

local parent = module:context(hosts.parent(module.host) or module.host);
if not hosts.has_token_options(parent.host) then
	module:log_status("error", "Joins are not checked: the parent host %s has no token configuration", parent.host);
	return;
end

local core = module:depends("roomkey").core;
local fields, grants, rooms, verdicts, printable = core.fields, core.grants, core.rooms, core.verdicts, core.text.printable;
local site = core.sites.of(parent.host);
core.reports.add(module, { owner = module, host = module.host, name = module.name, site = site });

rooms.guarded[module.host] = site;
function module.unload() rooms.guarded[module.host] = nil; end

local count_success = module:measure("success", "counter");
local count_failure = module:measure("fail", "counter");

local admins, allowlist, moderation_needs_token, host_must_moderate, is_visitor_node;
local function read_options()
	admins = module:get_option_inherited_set("admins", {}) / jid.prep;
	allowlist = module:get_option_set("token_verification_allowlist", {});
	moderation_needs_token = module:get_option_boolean("token_verification_require_token_for_moderation", false);
	host_must_moderate = module:get_option_boolean("roomkey_host_must_moderate", parent:get_option_boolean("roomkey_host_must_moderate"));
	is_visitor_node = (module:get_option("main_domain") or parent:get_option("main_domain")) ~= nil;
end
read_options();
module:hook_global("config-reloaded", read_options);

for _, config in pairs(configmanager.getconfig()) do
	if config.breakout_rooms_muc == module.host or config.lobby_muc == module.host then
		module:log_status("warn", "This is a breakout or lobby component, where no room claim can match: "
			.. "enable token_verification on the main MUC component alone");
	end
end

--- Those for whom no token is looked at.
---@param session table
---@param from string
---@return boolean
local function is_unchecked(session, from)
	return site.is_idle or admins:contains(jid.bare(from)) or (is_visitor_node and session.type == "s2sin");
end

--- Those who enter any room. A token that they bring still counts only in the rooms that it opens.
---@param from string
---@return boolean
local function is_listed(from)
	return allowlist:contains(jid.bare(from)) or allowlist:contains(jid.host(from));
end

---@param session table
---@param stanza table
---@param refusal Answer
local function refuse(session, stanza, refusal)
	module:log("warn", "%s is not allowed to join %s err:%s reason:%s hint:%s", stanza.attr.from, printable(stanza.attr.to),
		refusal.condition or refusal.code or "none", printable(refusal.reason), printable(refusal.hint));
	local reply = st.error_reply(stanza, "cancel", "not-allowed", refusal.reason);
	if refusal.condition then
		reply:get_child("error"):add_direct_child(st.stanza(refusal.condition, { xmlns = "http://jitsi.org/jitmeet" }));
	end
	session.send(reply);
	count_failure(1);
end

--- The allowlist lets the session in, and its token counts only if that would have done so too.
---@param session table
---@param address string
---@param room table?
local function enter_by_allowlist(session, address, room)
	local grant = verdicts.ensure_grant(session);
	local why_not = grant and verdicts.judge(session, site, jid.node(address) or "", room);
	if why_not and not (grant.unopened or {})[address] then
		module:log("info", "%s joins %s by the allowlist, where its token does not count: %s",
			session.full_jid, printable(address), printable(why_not.hint));
	end
	grants.enter(session, address, not why_not);
end

--- Settles whether the claims count in this room before any module looks at them: some refuse by them, some reward.
---@param event table
local function prepare_join(event)
	local session, from = event.origin, event.stanza.attr.from;
	local address = event.room and event.room.jid or jid.bare(event.stanza.attr.to);
	if not site.is_idle then fields.clear_unverified(session); end
	if is_unchecked(session, from) or not session.full_jid then return; end
	if is_listed(from) then
		enter_by_allowlist(session, address, rooms.find(address));
	elseif session.roomkey and session.roomkey.unopened and verdicts.opens(session, site, jid.node(address) or "") then
		grants.enter(session, address, true);
	end
end

---@param event table
---@param room table? nil if the join would create it
---@return true? refused
local function guard(event, room)
	local session, stanza = event.origin, event.stanza;
	if not (is_unchecked(session, stanza.attr.from) or is_listed(stanza.attr.from)) then
		verdicts.ensure_grant(session);
		local refusal = not room and verdicts.no_such_room or verdicts.judge(session, site, jid.node(room.jid) or "", room);
		if refusal then
			refuse(session, stanza, refusal);
			return true;
		end
		if session.full_jid then grants.enter(session, room.jid, true); end
	end
	count_success(1);
end

--- Only the session's own stanzas may wait.
---@param session table
---@param address string
local function fetch_verdict(session, address)
	if session.thread and session.thread.thread == coroutine.running() then verdicts.fetch(session, site, jid.node(address) or ""); end
end

module:hook("presence/full", function (event)
	local session, stanza = event.origin, event.stanza;
	local from, to = stanza.attr.from, stanza.attr.to;
	if stanza.attr.type ~= nil or not (session.roomkey or fields.has_claims(session)) then return; end
	local room = rooms.find(to);
	if (room and room:get_occupant_jid(from)) or is_unchecked(session, from) then return; end
	verdicts.ensure_grant(session);
	if room or is_listed(from) then fetch_verdict(session, to); end
	if session.destroyed then return true; end
end, 1000);

module:hook("muc-room-pre-create", function (event) return guard(event, nil); end, 99);
module:hook("muc-occupant-pre-join", function (event) return guard(event, event.room); end, 99);

-- Other modules turn claims into rights in these events. A session that is also in a room which its token does not
-- open shows its claims for their duration alone.
for _, name in ipairs { "muc-room-pre-create", "muc-occupant-pre-join", "muc-occupant-joined" } do
	module:wrap_event(name, function (run_handlers, _, event)
		local session = event.origin;
		if name ~= "muc-occupant-joined" then prepare_join(event); end
		if not (session and session.full_jid) then return run_handlers(name, event); end
		local user = jid.bare(session.full_jid);
		grants.show_for(session, event.room and event.room.jid);
		rooms.joining[user] = true;
		local ok, result = xpcall(run_handlers, debug.traceback, name, event);
		rooms.joining[user] = nil;
		grants.show_for(session, nil);
		if not ok then error(result, 0); end
		return result;
	end);
end

-- Jitsi's mod_muc_flip is about to give the newcomer the rights of the device that it replaces.
module:hook("muc-occupant-joined", function (event)
	local room, heir = event.room, event.occupant;
	local giver = room._data.flip_participant_nick == heir.nick and room:get_occupant_by_nick(room._data.kicked_participant_nick);
	if giver then grants.inherit(heir.bare_jid, giver.bare_jid, room.jid); end
end, 99);

-- Fired before a resuming session takes on another token's claims.
module:hook_global("jitsi-verify-session-rooms", function (event)
	local session = event.session;
	local addresses = not site.is_idle and session.jitsi_meet_verified_rooms or {};
	for address in pairs(addresses) do
		local room = rooms.find(address);
		if not room then
			addresses[address] = nil; -- or it would pass for one that the token opens
		elseif jid.host(address) == module.host then
			if verdicts.ensure_grant(session) then fetch_verdict(session, address); end
			local refusal = verdicts.judge(session, site, jid.node(address) or "", room);
			if refusal then
				return { res = false, room = address, error = refusal.condition, reason = refusal.reason, undecided = refusal.undecided };
			end
		end
	end
end);

-- Jitsi's mod_muc_wait_for_host asks this, and by itself takes any token's holder for the host.
module:hook("room_has_host", function (event)
	local grant = event.session.roomkey;
	if host_must_moderate and not (grant and not grant.hidden and core.rights.has(grant, "moderator")) then return false; end
end, 10);

for _, target in ipairs { "bare", "host" } do
	module:hook("iq-set/" .. target .. "/http://jabber.org/protocol/muc#owner:query", function (event)
		local session, stanza = event.origin, event.stanza;
		if not moderation_needs_token or site.is_idle or admins:contains(jid.bare(stanza.attr.from)) then return; end
		grants.show_for(session, jid.bare(stanza.attr.to));
		local has_token = session.auth_token and session.jitsi_meet_room;
		grants.show_for(session, nil);
		if not has_token then
			session.send(st.error_reply(stanza, "cancel", "not-allowed", "Room modification disabled for guests"));
			return true;
		end
	end, -1); -- the MUC's own handler is at -2
end
