-- Every two seconds: asks each site's daemon which grants were revoked, and tells it which modules run here.

local async = require "util.async";
local timer = require "util.timer";
local xpcall = require "util.xpcall".xpcall;
local core = module:shared("core");
local grants, reports, sites, verdicts, printable = core.grants, core.reports, core.sites, core.verdicts, core.text.printable;
local revoke = module:require "roomkey/revoke";

local interval, thorough_every = 2, 15; -- seconds; rounds
local handles_per_request = 500; -- within the daemon's limit on a request

local most_failed_rounds = 4;

local runners, warned, failed_rounds = {}, {}, {};

---@param daemon Daemon
---@param answer table
local function log_new_warnings(daemon, answer)
	local lines, known = {}, warned[daemon] or {};
	for _, warning in ipairs(answer.warnings or {}) do lines[warning.text] = true; end
	if not answer.generation then
		lines["No revocation is seen, and token logins stop: " .. tostring(answer.hint)] = true;
	end
	for line in pairs(lines) do
		if not known[line] then module:log("warn", "%s", printable(line)); end
	end
	warned[daemon] = lines;
end

--- After roomkey_realm has changed, revocations are made in the new realm, which must get to know the grant.
---@param daemon Daemon
local function follow_realm(daemon)
	for _, grant in ipairs(grants.watched()) do
		local site = grant.site;
		if site and site.daemon == daemon and site.realm ~= grant.realm then
			local answer = verdicts.ask_again(grant, {});
			if answer.undecided then return; end
			if answer.code == "revoked" then revoke({ grant }); end
		end
	end
end

---@param daemon Daemon
---@param batch { grant: Grant, admission: Admission }[]
---@return table answer
local function check(daemon, batch)
	local handles, is_revoked, revoked = {}, {}, {};
	for i, entry in ipairs(batch) do handles[i] = entry.admission.handle; end
	local answer = daemon:ask("watch", { handles = handles });
	if not answer.generation then return answer; end
	for _, handle in ipairs(answer.revoked) do is_revoked[handle] = true; end
	for _, entry in ipairs(batch) do
		if is_revoked[entry.admission.handle] then
			table.insert(revoked, entry.grant);
		else
			entry.admission.generation = answer.generation;
		end
	end
	if revoked[1] then revoke(revoked); end
	return answer;
end

--- Grants are sent only when the revocations have changed since they were last checked.
---@param daemon Daemon
---@param generation string
---@return { grant: Grant, admission: Admission }[][]
local function unchecked_batches(daemon, generation)
	local batches = {};
	for _, grant in ipairs(grants.watched()) do
		for _, admission in pairs(grant.admissions) do
			if admission.generation ~= generation and admission.site.daemon == daemon then
				if not batches[1] or #batches[#batches] == handles_per_request then table.insert(batches, {}); end
				table.insert(batches[#batches], { grant = grant, admission = admission });
			end
		end
	end
	return batches;
end

--- An outage stops logins by itself. Something that breaks the watch alone, such as a proxy, would not.
---@param daemon Daemon
---@param answer Answer
---@param is_reachable boolean? the daemon has just answered, so a login cannot find out by asking it again
local function note_failure(daemon, answer, is_reachable)
	local status = answer.status or 0;
	failed_rounds[daemon] = (failed_rounds[daemon] or 0) + 1;
	if failed_rounds[daemon] >= most_failed_rounds or (status >= 400 and status < 500) then
		daemon.cannot_watch, daemon.is_worth_asking = answer, not is_reachable;
	end
	log_new_warnings(daemon, answer);
end

---@param daemon Daemon
local function poll(daemon)
	local answer = daemon:ask("watch", { modules = reports.next_for(daemon) });
	if answer.status then answer = daemon:ask("watch", {}); end -- the reports may be at fault, and matter less
	if not answer.generation then return note_failure(daemon, answer); end
	follow_realm(daemon);
	for _, batch in ipairs(unchecked_batches(daemon, answer.generation)) do
		local checked = check(daemon, batch);
		if not checked.generation then return note_failure(daemon, checked, true); end
	end
	daemon.cannot_watch, failed_rounds[daemon] = nil, nil;
	log_new_warnings(daemon, answer);
end

---@param daemon Daemon
---@return table runner
local function new_runner(daemon)
	return async.runner(poll):onerror(function (_, trace)
		module:log("error", "%s", trace);
		note_failure(daemon, daemon:no_answer("the shim's watch has failed"), true);
	end);
end

local round = 0;
timer.add_task(0, function ()
	round = round + 1;
	-- An error here would end the timer, and with it the watch.
	local ok, problem = xpcall(grants.tidy, debug.traceback, round % thorough_every == 0);
	if not ok then module:log("error", "%s", problem); end
	local daemons = {};
	for _, site in pairs(sites.by_host) do
		if not site.is_idle then daemons[site.daemon] = true; end
	end
	for daemon in pairs(daemons) do
		runners[daemon] = runners[daemon] or new_runner(daemon);
		if runners[daemon].state == "ready" then runners[daemon]:run(daemon); end
	end
	return interval;
end);
