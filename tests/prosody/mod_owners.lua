-- Turns claims into rights at the join, as Jitsi's modules do: by bare JID, and without a look at the room.

module:hook("muc-occupant-pre-join", function (event)
	local session, occupant = event.origin, event.occupant;
	if session.auth_token and (session.jitsi_meet_context_user or {}).moderator == true then
		event.room:set_affiliation(true, occupant.bare_jid, "owner");
		occupant.role = "moderator";
	end
end, -3.5);

-- A moderator whose token names no features gets the site's.
module:hook("muc-occupant-joined", function (event)
	local session = event.origin;
	if event.occupant.role == "moderator" then
		session.jitsi_meet_context_features = session.jitsi_meet_context_features or { recording = true };
	end
	if event.room.jid:find("^locked") then event.room:set_members_only(true); end
end);

-- Holds a join back until a host has come. The answer is only shown, as the nickname's refusal.
module:hook("room_has_host", function (event) return event.session.auth_token ~= nil; end);
module:hook("muc-occupant-pre-join", function (event)
	if event.origin.customusername ~= "would-host" then return; end
	local is_host = module:fire_event("room_has_host", { room = event.room, occupant = event.occupant, session = event.origin });
	if is_host then return; end
	event.origin.send(require "util.stanza".error_reply(event.stanza, "auth", "registration-required"));
	return true;
end);
