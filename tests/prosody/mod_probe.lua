-- Stands where Jitsi's other modules do: it hooks the login events and shows the sessions over HTTP.
-- A client steers it through `customusername` in its URL.

module:set_global();

local json = require "util.json";
local array = require "util.array";
local st = require "util.stanza";

local fields = {
	"auth_token", "jitsi_meet_room", "jitsi_meet_domain", "jitsi_meet_auth_issuer", "jitsi_meet_str_tenant",
	"jitsi_meet_context_user", "jitsi_meet_context_group", "jitsi_meet_context_features", "jitsi_meet_context_room",
	"jitsi_meet_tenant_mismatch", "_jitsi_auth_done", "jitsi_meet_verified_rooms", "jitsi_breakout_main_jid", "hibernating",
	"probe_mark",
};
local events, state, to_ban = array(), {}, {};

local function snapshot(session)
	local seen = {};
	for _, field in ipairs(fields) do seen[field] = session[field]; end
	return seen;
end

local function on(name, handler)
	module:hook(name, function (payload)
		local session = payload.session or payload;
		events:push({ name = name, session = snapshot(session), claims = payload.claims, jid = payload.jid });
		if handler then return handler(session, session.customusername); end
	end, 100);
end

local veto = { res = false, error = "not-authorized", reason = "vetoed" };
on("pre-jitsi-authentication-fetch-key", function (session, order)
	local busy_until = os.clock() + module:get_option_number("probe_login_seconds", 0);
	repeat until os.clock() >= busy_until;
	if order == "veto-early" then return veto; end
	if order == "own-key" then session.public_key = module:get_option("probe_key"); end
	if order == "needs-context" then session.contextRequired = true; end
	if order == "close-soon" then module:add_timer(0.2, function () session:close("policy-violation"); end); end
end);
on("jitsi-authentication-token-verified", function (session) session.probe_mark = (session.jitsi_meet_context_user or {}).mark; end);
on("jitsi-access-ban-check", function (session, order)
	if order == "banned-late" then to_ban[session] = true; end
	if order == "vouched" then session.probe_vouched = true; end
	if order == "banned" then return false; end
end);
on("pre-jitsi-authentication", function (_, order) return order and order:match("^name%-(.+)"); end);
on("post-jitsi-authentication", function (_, order) return order == "veto-late" and veto or nil; end);
on("jitsi-verify-session-rooms");
on("jitsi-pre-session-unbind");

local function hook_host(host)
	local function hook(...) module:hook_object_event(prosody.hosts[host].events, ...); end
	hook("authentication-failure", function (event) events:push({ name = "failure", session = snapshot(event.session) }); end);
	hook("resource-bind", function (event)
		local session = event.session;
		if session.customusername == "in-breakout" then session.jitsi_breakout_main_jid = "main@conference"; end
		-- As another authentication module does, once it has taken a token by itself.
		if session.customusername == "foreign" then
			session.jitsi_meet_room, session.jitsi_meet_domain, session.jitsi_meet_context_user = "*", "*", { moderator = true };
		end
	end);
	hook("muc-room-created", function (event)
		if event.room.jid:find("closed") then event.room._data.allowUnauthenticatedAccess = false; end
	end);
	-- As mod_muc_rate_limit does: replays the join from a timer, where nothing can wait.
	hook("muc-occupant-pre-join", function (event)
		if event.origin.customusername ~= "replayed" or event.stanza.replayed then return; end
		event.stanza.replayed = true;
		module:add_timer(0.1, function () event.room:handle_normal_presence(event.origin, event.stanza); end);
		return true;
	end, 9);
	-- A join that reaches the MUC without passing the shim's look at the presence, or that comes from another server.
	hook("presence/full", function (event)
		local origin, stanza = event.origin, event.stanza;
		if origin.customusername == "close-at-join" then module:add_timer(0.2, function () origin:close("policy-violation"); end); end
		if stanza.attr.type or (origin.customusername ~= "sneaking" and origin.customusername ~= "remote") then return; end
		local room = prosody.hosts[host].modules.muc.get_room_from_jid(stanza.attr.to:match("^[^/]+"));
		room:handle_normal_presence(origin.customusername == "remote" and { type = "s2sin", send = origin.send } or origin, st.clone(stanza));
		return true;
	end, 2000);
end
module:hook("host-activated", hook_host);
for host in pairs(prosody.hosts) do hook_host(host); end

require "net.http.server".add_handler("GET /probe", function ()
	state.events, state.sessions, state.counters = events, {}, {};
	for jid, session in pairs(prosody.full_sessions) do state.sessions[jid] = snapshot(session); end
	state.rooms = {};
	for _, host in pairs(prosody.hosts) do
		for room in host.modules.muc and host.modules.muc.live_rooms() or function () end do
			local roles = {};
			for _, occupant in room:each_occupant() do
				for jid in occupant:each_session() do roles[jid] = occupant.role; end
			end
			state.rooms[room.jid] = { roles = roles, affiliations = room._affiliations };
		end
	end
	for name, family in pairs(require "core.statsmanager".get_metric_registry():get_metric_families()) do
		if name:find("token") then
			for labels, metric in family:iter_metrics() do
				for suffix, _, value in metric:iter_samples() do
					if suffix ~= "_created" then state.counters[name:match("mod_.*") .. "@" .. labels[1]] = value; end
				end
			end
		end
	end
	events = array();
	return json.encode(state);
end);

-- Reloads or unloads a module, or gives the late answer of a ban check.
require "net.http.server".add_handler("GET /manage", function (event)
	local action, host, name = event.request.url.query:match("^(%a+),(.*),(.*)$");
	if action ~= "ban" then return tostring(require "core.modulemanager"[action](host, name) and true); end
	for session in pairs(to_ban) do
		to_ban[session] = nil;
		session:close();
	end
	return "true";
end);

local to_reload = module:get_option_string("probe_reloads");
if to_reload then
	module:add_timer(0, function ()
		local host = ({ auth_guest = "guest.meet.test", auth_token = "meet.test", roomkey = "*" })[to_reload];
		assert(require "core.modulemanager".reload(host, to_reload));
		module:log("info", "Probe reloaded %s", to_reload);
	end);
end
