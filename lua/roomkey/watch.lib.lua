-- Every two seconds: tells the daemon which modules run here, and closes the sessions whose token was revoked.

local async = require "util.async";

local interval = 2;
local handles_per_request, modules_per_request = 500, 100; -- within the daemon's limit on a request

---@param sessions table roomkey/sessions
---@param modules table<table, { daemon: Daemon, report: table }> by module API
return function (sessions, modules)
	local runners, warned, next_report = {}, {}, {};

	--- With very many hosts, each turn takes the next hundred.
	---@param daemon Daemon
	---@return table[]?
	local function reports_for(daemon)
		local all, reports = {}, {};
		for _, entry in pairs(modules) do
			if entry.daemon == daemon then table.insert(all, entry.report); end
		end
		for i = 1, math.min(#all, modules_per_request) do
			next_report[daemon] = (next_report[daemon] or 0) % #all + 1;
			reports[i] = all[next_report[daemon]];
		end
		return reports[1] and reports;
	end

	---@param daemon Daemon
	---@param answer table
	local function log_new_warnings(daemon, answer)
		local lines, known = {}, warned[daemon] or {};
		for _, warning in ipairs(answer.warnings or {}) do lines[warning.text] = true; end
		if not answer.generation then lines["Token logins are refused: " .. tostring(answer.hint)] = true; end
		for line in pairs(lines) do
			if not known[line] then module:log("warn", "%s", sessions.printable(line)); end
		end
		warned[daemon] = lines;
	end

	---@param daemon Daemon
	---@param batch table<table, Login>
	---@param handles string[]
	---@return boolean answered
	local function close_revoked(daemon, batch, handles)
		local answer = daemon:ask("watch", { handles = handles });
		if not answer.generation then return false; end
		local revoked = {};
		for _, handle in ipairs(answer.revoked) do revoked[handle] = true; end
		for session, login in pairs(batch) do
			if not revoked[login.handle] then
				login.generation = answer.generation;
			elseif session.roomkey == login then
				module:log("info", "Closing %s: its token was revoked", session.full_jid or session.id);
				sessions.close(session, "Token has been revoked");
			end
		end
		return true;
	end

	--- Sessions are sent only when the revocations have changed since they were last checked.
	---@param daemon Daemon
	local function poll(daemon)
		local answer = daemon:ask("watch", { modules = reports_for(daemon) });
		log_new_warnings(daemon, answer);
		if not answer.generation then return; end
		local batches = {};
		for session in pairs(sessions.with_token) do
			local login = session.roomkey;
			if login and login.daemon == daemon and login.generation ~= answer.generation then
				if not batches[1] or #batches[#batches].handles == handles_per_request then
					table.insert(batches, { logins = {}, handles = {} });
				end
				batches[#batches].logins[session] = login;
				table.insert(batches[#batches].handles, login.handle);
			end
		end
		for _, batch in ipairs(batches) do
			if not close_revoked(daemon, batch.logins, batch.handles) then return; end
		end
	end

	module:add_timer(0, function ()
		local daemons = {};
		for _, entry in pairs(modules) do daemons[entry.daemon] = true; end
		for session in pairs(sessions.with_token) do
			if session.roomkey then daemons[session.roomkey.daemon] = true; end
		end
		for daemon in pairs(daemons) do
			runners[daemon] = runners[daemon] or async.runner(poll);
			if runners[daemon].state == "ready" then runners[daemon]:run(daemon); end
		end
		return interval;
	end);
end
