-- Which of Prosody's events leads to which change of a grant. They are hooked on every host, for good.

local core = module:shared("core");
local endings, fields, grants, resumable = core.endings, core.fields, core.grants, core.resumable;
local resume = module:require "roomkey/resume";

local handlers = {};

-- These two end the logins of other authentication modules, which go through token/util.
handlers["authentication-success"] = function (event)
	local grant = event.session.roomkey;
	if grant and grant.snapshot then grants.complete(event.session, grant.snapshot); end
end

handlers["authentication-failure"] = function (event)
	if event.session.roomkey then grants.drop(event.session); end
end

handlers["pre-resource-bind"] = function (event)
	local grant = event.session.roomkey;
	if grant and grant.stands_in_for then
		endings.close_unjudged(event.session, "The token could not be checked");
		return false;
	end
end

handlers["resource-bind"] = function (event)
	local session = event.session;
	if session.previd then fields.clear_unverified(session); end -- a guest host leaves it there for the resume
	grants.seat(session);
end

handlers["muc-pre-set-affiliation"] = core.rooms.refuse_late_affiliation;

handlers["stanza/urn:xmpp:sm:2:resume"] = resume.before;
handlers["stanza/urn:xmpp:sm:3:resume"] = resume.before;
handlers["smacks-hibernation-end"] = function (event) resume.after(event.resumed, event.origin); end

---@param run_handlers function
---@param name string
---@param event table
---@return any
local function note_resumable(run_handlers, name, event)
	local result = run_handlers(name, event);
	resumable.note(event.origin);
	return result;
end

---@param host string
local function hook_host(host)
	local events = prosody.hosts[host].events;
	for name, handler in pairs(handlers) do events.add_handler(name, handler, 1000); end
	events.wrappers.add_handler("stanza/urn:xmpp:sm:2:enable", note_resumable);
	events.wrappers.add_handler("stanza/urn:xmpp:sm:3:enable", note_resumable);
end

prosody.events.add_handler("c2s-session-updated", function (event) resume.swap(event.session, event.from_session); end, 1);

-- A host that is being activated is there already, and has its event still to come.
local hooked = setmetatable({}, { __mode = "k" });
---@param host string
local function hook_once(host)
	local events = prosody.hosts[host].events;
	if not hooked[events] then
		hooked[events] = true;
		hook_host(host);
	end
end
prosody.events.add_handler("host-activated", hook_once);
for host in pairs(prosody.hosts) do hook_once(host); end
