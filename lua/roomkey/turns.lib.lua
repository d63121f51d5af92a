-- A timer that does not overtake Prosody's backlog.
--
-- Prosody 13 runs its timers between batches of ready sockets. In a storm, seconds of them can pass while a socket
-- waits for its turn. A socket that is always writable goes to the end of that same line, and so shows when it is through.

local new_socket = require "socket".udp4;
local server = require "net.server";
local timer = require "util.timer";

local due = {};

---@param watch table
local function run_due(watch)
	watch:setflags(false, false);
	local callbacks = due;
	due = {};
	-- As timers, so that an error in one ends neither the others nor Prosody's turn.
	for _, callback in ipairs(callbacks) do timer.add_task(0, callback); end
end

-- The other back ends serve every ready socket between two timers.
local marker = server.get_backend() == "epoll" and new_socket();
local watch = marker and server.watchfd(marker, nil, run_due);

local turns = {};

--- Calls back after the delay, once the sockets that were ready by then have been served.
---@param delay number
---@param callback fun()
function turns.after(delay, callback)
	timer.add_task(delay, function ()
		if not watch then return callback(); end
		table.insert(due, callback);
		watch:setflags(false, true);
	end);
end

return turns;
