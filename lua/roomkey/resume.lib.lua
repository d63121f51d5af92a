-- Resuming a session (XEP-0198) with another token.
--
-- Prosody swaps the two sessions in one step, in which nothing may wait. So the token is judged before mod_smacks
-- sees <resume/>, and the swap only reads the outcome.

---@param sessions table roomkey/sessions
---@param authenticators table<string, fun(session: table, earlier: table): table?> by token host
return function (sessions, authenticators)
	--- The token host behind a guest host.
	---@param host string
	---@return function?
	local function authenticator_for(host)
		local context = module:context(host);
		local only_host = next(authenticators);
		return authenticators[context:get_option_string("main_muc", ""):match("%.(.+)")]
			or authenticators[host:match("%.(.+)")]
			or authenticators[context:get_option_string("muc_mapper_domain_base")]
			or (next(authenticators, only_host) == nil and authenticators[only_host]) or nil;
	end

	---@param session table the new connection
	---@param earlier table
	---@return boolean
	local function covers_rooms(session, earlier)
		local rooms = {};
		for room in pairs(earlier.jitsi_meet_verified_rooms or {}) do rooms[room] = true; end
		session.jitsi_meet_verified_rooms = rooms;
		local result = prosody.events.fire_event("jitsi-verify-session-rooms", { session = session });
		-- The old connection may have joined one more room during the wait.
		for room in pairs(earlier.jitsi_meet_verified_rooms or {}) do
			if not rooms[room] then return false; end
		end
		return result ~= false and not (type(result) == "table" and result.res == false);
	end

	---@param event table
	---@return true? handled
	local function before_resume(event)
		local session = event.origin;
		session.roomkey_adopt = nil;
		if not session.auth_token or not session.username or session.full_jid then return; end
		local earlier = sessions.find_resumable(session.host, event.stanza.attr.previd);
		if not earlier or earlier.username ~= session.username then return; end

		if not session.roomkey then
			if sessions.has_claims(session) then return; end -- another authentication module's business
			local authenticate = authenticator_for(session.host);
			if not authenticate then return sessions.clear(session); end
			local failure = authenticate(session, earlier);
			if session.destroyed then return true; end
			if failure and not failure.undecided then
				sessions.close(session, failure.reason);
				sessions.close(earlier, failure.reason);
				return true;
			elseif failure then
				return; -- an outage throws nobody out of a meeting
			end
		end
		local covered = covers_rooms(session, earlier);
		if session.destroyed then return true; end
		session.roomkey_adopt = covered;
		if not covered then
			module:log("warn", "%s resumes with a token that does not cover its rooms, and keeps its claims", earlier.full_jid);
		end
	end

	---@param earlier table the session that lives on
	---@param session table the new connection
	local function after_resume(earlier, session)
		earlier.jitsi_breakout_main_jid = session.jitsi_breakout_main_jid or earlier.jitsi_breakout_main_jid;
		sessions.with_token[session] = nil;
		-- Prosody paused the connection for our wait, and would wake it through a session that no longer has it.
		if earlier.conn and earlier.conn.resume then earlier.conn:resume(); end
		if session.roomkey_adopt then
			sessions.copy(earlier, session);
			earlier.roomkey_use, session.roomkey_adopt = session.roomkey_use, nil;
			sessions.close_rivals(earlier);
		end
	end

	---@param host string
	local function hook_host(host)
		local events = prosody.hosts[host].events;
		for _, version in ipairs { 2, 3 } do
			module:hook_object_event(events, "stanza/urn:xmpp:sm:" .. version .. ":resume", before_resume, 10);
		end
		module:hook_object_event(events, "resource-bind", function (event)
			-- It logged in as if to resume, and did not.
			local session = event.session;
			if session.previd and not sessions.has_claims(session) then session.auth_token = nil; end
			if session.roomkey_resuming then sessions.close_rivals(session); end
		end);
		-- Prosody 0.12 has no c2s-session-updated. In 13 the new connection's session is empty by now.
		module:hook_object_event(events, "smacks-hibernation-end", function (event)
			after_resume(event.resumed, event.origin);
			-- Stanzas that came during our wait are queued on that session, which would send them with no sender.
			if not event.origin.destroyed then event.origin.type = "c2s_destroyed"; end
		end, 10);
	end

	module:hook("c2s-session-updated", function (event) after_resume(event.session, event.from_session); end, 1);
	module:hook("host-activated", hook_host);
	for host in pairs(prosody.hosts) do hook_host(host); end
end
