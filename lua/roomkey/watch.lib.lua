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

	--- Every admission of every session.
	---@param visit fun(session: table, login: Login, admission: Admission)
	local function each_admission(visit)
		for session in pairs(sessions.with_token) do
			local login = session.roomkey;
			for _, admission in pairs(login and login.admissions or {}) do visit(session, login, admission); end
		end
	end

	---@param daemon Daemon
	---@param batch { session: table, login: Login, admission: Admission }[]
	---@return boolean answered
	local function close_revoked(daemon, batch)
		local handles, revoked = {}, {};
		for i, entry in ipairs(batch) do handles[i] = entry.admission.handle; end
		local answer = daemon:ask("watch", { handles = handles });
		if not answer.generation then return false; end
		for _, handle in ipairs(answer.revoked) do revoked[handle] = true; end
		for _, entry in ipairs(batch) do
			if not revoked[entry.admission.handle] then
				entry.admission.generation = answer.generation;
			elseif entry.session.roomkey == entry.login then
				module:log("info", "Closing %s: its token was revoked", entry.session.full_jid or entry.session.id);
				sessions.close(entry.session, "Token has been revoked");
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
		each_admission(function (session, login, admission)
			if admission.daemon ~= daemon or admission.generation == answer.generation then return; end
			if not batches[1] or #batches[#batches] == handles_per_request then table.insert(batches, {}); end
			table.insert(batches[#batches], { session = session, login = login, admission = admission });
		end);
		for _, batch in ipairs(batches) do
			if not close_revoked(daemon, batch) then return; end
		end
	end

	module:add_timer(0, function ()
		local daemons = {};
		for _, entry in pairs(modules) do daemons[entry.daemon] = true; end
		each_admission(function (_, _, admission) daemons[admission.daemon] = true; end);
		for daemon in pairs(daemons) do
			runners[daemon] = runners[daemon] or async.runner(poll);
			if runners[daemon].state == "ready" then runners[daemon]:run(daemon); end
		end
		return interval;
	end);
end
