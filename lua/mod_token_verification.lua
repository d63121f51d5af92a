-- Checks each join to a MUC against the session's token, through the roomkey daemon. Stands in for Jitsi's module
-- of the same name.
--
-- Other modules replay joins from timers and from other sessions' stanzas, where waiting is an error. So the verdict
-- is fetched before the MUC sees the presence; the MUC's hooks only read it, and refuse without one.

local configmanager = require "core.configmanager";
local jid = require "util.jid";
local st = require "util.stanza";

local parent = module:context(module.host:match("^[^.]+%.(.+)") or module.host);
if parent:get_option("authentication") ~= "token" and not parent:get_option("app_id") and not parent:get_option("roomkey_realm") then
	module:log_status("error", "Joins are not checked: the parent host %s has no token configuration", parent.host);
	return;
end

local roomkey = module:depends("roomkey");
local sessions, printable = roomkey.sessions, roomkey.sessions.printable;
local site = roomkey.attach(module, parent.host);

local count_success = module:measure("success", "counter");
local count_failure = module:measure("fail", "counter");

local admins, allowlist, moderation_needs_token, is_visitor_node;
local function read_options()
	admins = module:get_option_inherited_set("admins", {}) / jid.prep;
	allowlist = module:get_option_set("token_verification_allowlist", {});
	moderation_needs_token = module:get_option_boolean("token_verification_require_token_for_moderation", false);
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

local mismatch = { reason = "Room and token mismatched" };
local no_such_room = { reason = "Room does not exist", condition = "room-does-not-exist" };
local login_required = { reason = "Authentication required", condition = "authentication-required" };
local token_required = { reason = "Room name cannot be matched to the one from token.", condition = "room-name-does-not-match" };

---@param address string
---@return table? room
local function find_room(address)
	local muc = prosody.hosts[module.host].modules.muc;
	local room = muc and muc.get_room_from_jid(jid.bare(address));
	return room and not room._data.destroyed and room or nil;
end

---@param session table
---@param from string
---@return boolean
local function is_exempt(session, from)
	local user = jid.bare(from);
	return admins:contains(user) or allowlist:contains(user) or allowlist:contains(jid.host(from))
		or (is_visitor_node and session.type == "s2sin");
end

--- Another authentication module, or the stock one before a switch without a restart, may have taken a token too.
--- Its holder is no guest, so the daemon must judge that token like any other.
---@param session table
---@return Login?
local function login_of(session)
	if not session.roomkey and sessions.has_claims(session) then
		session.roomkey = { token = session.auth_token or "", public_key = session.public_key, admissions = {} };
	end
	return session.roomkey;
end

--- Makes sure that the session has a verdict on the room. Only the session's own stanzas may wait.
---@param session table
---@param room table
local function fetch_verdict(session, room)
	local login, node = login_of(session), jid.node(room.jid) or "";
	local daemon, realm = site.daemon, site.realm;
	if not login or sessions.verdict_on(login, realm, node) then return; end
	if not session.thread or session.thread.thread ~= coroutine.running() then return; end
	local question = {
		realm = realm; token = login.token; public_key = login.public_key;
		room = node; prefix = session.jitsi_web_query_prefix;
	};
	local admission = login.admissions[realm];
	local verdict;
	if admission then
		question.handle = admission.handle;
		verdict = daemon:ask("join", question);
	else
		-- It logged in elsewhere, so this realm's times, single use and revocations have yet to apply.
		session.roomkey_use = session.roomkey_use or sessions.new_use();
		question.session = session.roomkey_use;
		verdict = daemon:ask("login", question);
		if verdict.allowed == true and session.roomkey == login then sessions.admit(session, login, daemon, realm, verdict); end
		verdict = verdict.allowed == true and (verdict.join or mismatch) or verdict;
	end
	sessions.set_verdict(login, realm, node, verdict);
end

---@param session table
---@param room table
---@return Answer? refusal
local function judge(session, room)
	local login, is_closed_to_guests = login_of(session), room._data.allowUnauthenticatedAccess == false;
	if not login then
		if site.allow_empty_token then return is_closed_to_guests and login_required or nil; end
		return site.enable_domain_verification and site.asap_require_room_claim and token_required or nil;
	end
	local node = jid.node(room.jid) or "";
	local verdict = sessions.verdict_on(login, site.realm, node) or mismatch;
	if verdict.allowed ~= true then
		sessions.set_verdict(login, site.realm, node, nil); -- the next try asks again
		return verdict;
	elseif verdict.tenant_mismatch then
		session.jitsi_meet_tenant_mismatch = true;
		module:log("warn", "Tenant differs: url_tenant:%s token_tenant:%s",
			printable(session.jitsi_web_query_prefix), printable(session.jitsi_meet_str_tenant));
		return is_closed_to_guests and mismatch or nil;
	end
end

---@param session table
---@param room table
local function remember_room(session, room)
	local rooms = session.jitsi_meet_verified_rooms or {};
	for address in pairs(rooms) do
		if jid.host(address) == module.host and not find_room(address) then rooms[address] = nil; end
	end
	session.jitsi_meet_verified_rooms, rooms[room.jid] = rooms, true;
end

---@param event table
---@param room table? nil if the join would create it
---@return true? refused
local function guard(event, room)
	local session, stanza = event.origin, event.stanza;
	-- Other modules would take a token that nobody verified for a login.
	if not login_of(session) then session.auth_token = nil; end
	if not is_exempt(session, stanza.attr.from) then
		local refusal = not room and no_such_room or judge(session, room);
		if refusal then
			module:log("warn", "%s is not allowed to join %s err:%s reason:%s hint:%s", stanza.attr.from, printable(stanza.attr.to),
				refusal.condition or refusal.code or "none", printable(refusal.reason), printable(refusal.hint or "none"));
			local reply = st.error_reply(stanza, "cancel", "not-allowed", refusal.reason);
			if refusal.condition then
				reply:get_child("error"):add_direct_child(st.stanza(refusal.condition, { xmlns = "http://jitsi.org/jitmeet" }));
			end
			session.send(reply);
			count_failure(1);
			return true;
		end
		remember_room(session, room);
	end
	count_success(1);
end

module:hook("presence/full", function (event)
	local session, stanza = event.origin, event.stanza;
	if stanza.attr.type ~= nil or not login_of(session) then return; end
	local room = find_room(stanza.attr.to);
	if room and not room:get_occupant_jid(stanza.attr.from) and not is_exempt(session, stanza.attr.from) then
		fetch_verdict(session, room);
		if session.destroyed then return true; end
		if session.roomkey_resuming then sessions.close_rivals(session); end
	end
end, 1000);

module:hook("muc-room-pre-create", function (event) return guard(event, nil); end, 99);
module:hook("muc-occupant-pre-join", function (event) return guard(event, event.room); end, 99);

-- Fired before a resuming session takes on another token's claims.
module:hook_global("jitsi-verify-session-rooms", function (event)
	local session = event.session;
	for address in pairs(session.jitsi_meet_verified_rooms or {}) do
		local room = jid.host(address) == module.host and find_room(address);
		if room then
			fetch_verdict(session, room);
			local refusal = judge(session, room);
			if refusal then return { res = false, room = address, error = refusal.condition, reason = refusal.reason }; end
		end
	end
end);

for _, target in ipairs { "bare", "host" } do
	module:hook("iq-set/" .. target .. "/http://jabber.org/protocol/muc#owner:query", function (event)
		local session, stanza = event.origin, event.stanza;
		local may_moderate = admins:contains(jid.bare(stanza.attr.from)) or (session.auth_token and session.jitsi_meet_room);
		if moderation_needs_token and not may_moderate then
			session.send(st.error_reply(stanza, "cancel", "not-allowed", "Room modification disabled for guests"));
			return true;
		end
	end, -1); -- the MUC's own handler is at -2
end
