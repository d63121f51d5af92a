-- Turns claims into rights at the join, as Jitsi's modules do: by bare JID, and without a look at the room.

module:hook("muc-occupant-pre-join", function (event)
	local session, occupant = event.origin, event.occupant;
	if session.auth_token and (session.jitsi_meet_context_user or {}).moderator == true then
		event.room:set_affiliation(true, occupant.bare_jid, "owner");
		occupant.role = "moderator";
		if session.customusername == "insisting" then
			local times = 0;
			module:add_timer(0.2, function ()
				times = times + 1;
				event.room:set_affiliation(true, occupant.bare_jid, "owner");
				return times < 50 and 0.2 or nil;
			end);
		end
	end
end, -3.5);

-- Ahead of the token's own check, it refuses some claims and rewards others.
module:hook("muc-occupant-pre-join", function (event)
	local mark = (event.origin.jitsi_meet_context_user or {}).mark;
	if mark == "early" then event.room:set_affiliation(true, event.occupant.bare_jid, "owner"); end
	if mark ~= "unwanted" then return; end
	event.origin.send(require "util.stanza".error_reply(event.stanza, "cancel", "not-acceptable"));
	return true;
end, 100);

-- A second device takes over from the one whose nickname it names in its URL.
module:hook("muc-occupant-pre-join", function (event)
	local nick, data = (event.origin.customusername or ""):match("^flip%-(.+)"), event.room._data;
	data.flip_participant_nick, data.kicked_participant_nick = nick and event.occupant.nick, nick and event.room.jid .. "/" .. nick;
end);
module:hook("muc-occupant-joined", function (event)
	local room = event.room;
	if room._data.flip_participant_nick then
		local first = room:get_occupant_by_nick(room._data.kicked_participant_nick);
		room:set_affiliation(true, event.occupant.bare_jid, room:get_affiliation(first.bare_jid));
	end
	if module.host:find("^conference") then event.origin.jitsi_breakout_main_jid = event.origin.jitsi_breakout_main_jid or room.jid; end
end, -2);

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
