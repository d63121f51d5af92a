-- Kept HTTP connections to the daemon. net.http has no time-out, and on 0.12 it connects anew for each request.
-- They are TCP, since a Unix socket makes no measurable difference.
--
-- A connection carries one request at a time and is closed if that request gives up. So an answer can only reach
-- the request that asked for it, and a login that waits for a key server holds up no other.
--
-- Time is counted in turns of a timer that waits while Prosody is busy: that is no fault of the daemon's.
-- Nor is a long queue, so a request's time starts anew with each answer that it sees go by.

local new_waiter = require "util.async".waiter;
local connect = require "net.connect".connect;
local new_parser = require "net.http.parser".new;
local new_resolver = module:require "roomkey/resolver";
local new_queue = require "util.queue".new;
local now = require "util.time".monotonic;
local turns = module:require "roomkey/turns";
local verify_identity = require "util.x509".verify_identity;

local most_connections, most_waiting = 128, 25000;
local longest_idle = 8; -- the daemon closes after 10 s, and a firewall may do so without a word
local reconnect_for = 1; -- rides out a restart of the daemon
local tick = 0.1;

---@class Request
---@field bytes string
---@field wake fun() resumes the asker
---@field body? string of the answer, or nil if there is none
---@field code? integer the answer's status
---@field content_type? string the answer's
---@field problem? string why there is no answer
---@field since number on the pool's clock

---@class Link
---@field conn? table
---@field request? Request
---@field idle_since? number set once it has carried a request
---@field closed? boolean

---@class Pool
---@field url table as socket.url parses it
---@field timeout number
---@field clock number
---@field answered_at number
---@field unanswered integer
---@field has_timer? boolean
---@field is_serving? boolean
---@field links table<Link, true>
---@field idle Link[] the most recently used last
---@field reconnecting Request[] each keeps the place of a connection
---@field waiting table
---@field open integer
local pool = {};
pool.__index = pool;

---@param request Request
---@param problem string? nil if it has its answer
function pool:finish(request, problem)
	request.problem, self.unanswered = problem, self.unanswered - 1;
	request.wake();
end

---@return boolean
function pool:has_room()
	return self.idle[1] ~= nil or self.open + #self.reconnecting < most_connections;
end

---@param link Link
---@param problem string?
function pool:close(link, problem)
	if link.closed then return; end
	link.closed, self.links[link], self.open = true, nil, self.open - 1;
	for i, idle in ipairs(self.idle) do
		if idle == link then table.remove(self.idle, i); end
	end
	if link.conn then link.conn:close(); end
	local request = link.request;
	link.request = nil;
	if request and link.idle_since then
		-- The daemon may have closed it while the request was on its way. Every request is safe to repeat.
		self:send(request);
	elseif request and self.clock < request.since + math.min(reconnect_for, self.timeout / 2) then
		table.insert(self.reconnecting, request);
	elseif request then
		self:finish(request, problem or "connection closed");
	end
	self:serve_waiting();
end

---@param link Link
---@param code integer
---@param content_type string?
---@param body string
---@param is_last boolean? on its connection
function pool:receive(link, code, content_type, body, is_last)
	local request = link.request;
	link.request, link.idle_since, self.answered_at = nil, now(), self.clock;
	if not request or is_last then
		self:close(link);
	else
		self.idle[#self.idle + 1] = link;
		if self.unanswered > 1 then self:serve_waiting(); end
	end
	if not request then return; end
	request.code, request.content_type, request.body = code, content_type, body;
	self:finish(request);
end

---@param link Link
function pool:connect(link)
	local url = self.url;
	local function close(_, problem) self:close(link, problem and tostring(problem)); end
	local function receive_parsed(parsed)
		if parsed.partial then return; end
		local headers = parsed.headers;
		self:receive(link, parsed.code, headers["content-type"], parsed.body or "", headers.connection == "close");
	end
	local parser = new_parser(receive_parsed, function (problem) self:close(link, problem); end, "client");
	local listeners = { ondisconnect = close, onfail = close };
	function listeners.onconnect(conn)
		link.conn = conn;
		if link.closed then return conn:close(); end
		local socket = conn:socket();
		if url.scheme == "https" and not (socket:getpeerverification() and verify_identity(url.host, false, socket:getpeercertificate())) then
			return self:close(link, "its certificate is not trusted");
		end
		conn:write(link.request.bytes);
	end
	function listeners.onincoming(_, data)
		if not link.closed then parser:feed(data); end
	end
	local sslctx = url.scheme == "https" and require "net.http".default.options.sslctx or nil;
	self.links[link], self.open = true, self.open + 1;
	connect(new_resolver(url), listeners, { sslctx = sslctx });
end

--- For a request that has a place.
---@param request Request
function pool:send(request)
	local link = self.idle[#self.idle];
	if not link then return self:connect({ request = request }); end
	self.idle[#self.idle], link.request = nil, request;
	if now() - link.idle_since > longest_idle then return self:close(link); end -- which sends it again
	link.conn:write(request.bytes);
end

function pool:serve_waiting()
	if self.is_serving then return; end -- connections that fail at once would nest as deep as the queue is long
	self.is_serving = true;
	while self.waiting:count() > 0 and self:has_room() do
		local request = self.waiting:pop();
		request.since = math.max(request.since, self.answered_at);
		self:send(request);
	end
	self.is_serving = false;
end

--- Gives up on the requests whose time is over, and connects again for those that could not.
function pool:sweep()
	self.clock, self.has_timer = self.clock + tick, false;
	if self.unanswered > 0 then self:keep_time(); end
	local cutoff, problem = self.clock - self.timeout - tick / 2, ("no answer within %g s"):format(self.timeout);
	while self.waiting:count() > 0 and math.max(self.waiting:peek().since, self.answered_at) < cutoff do
		self:finish(self.waiting:pop(), problem);
	end
	local overdue = {};
	for link in pairs(self.links) do
		if link.request and link.request.since < cutoff then table.insert(overdue, link); end
	end
	for _, link in ipairs(overdue) do
		local request = link.request;
		link.request = nil; -- or closing it would send the request again
		self:close(link);
		if request then self:finish(request, problem); end
	end
	for _ = 1, #self.reconnecting do self:send(table.remove(self.reconnecting, 1)); end
end

function pool:keep_time()
	if self.has_timer then return; end
	self.has_timer = true;
	turns.after(tick, function () self:sweep(); end);
end

--- Waits, in an async context, for an answer or the time-out.
---@param bytes string a whole HTTP request
---@return Request finished
function pool:exchange(bytes)
	local wait, wake = new_waiter();
	local request = { bytes = bytes, wake = wake, since = self.clock };
	self.unanswered = self.unanswered + 1;
	self:keep_time();
	if self:has_room() then
		self:send(request);
	elseif not self.waiting:push(request) then
		self:finish(request, ("%d requests are waiting for it already"):format(most_waiting));
	end
	wait();
	return request;
end

---@param url table as socket.url parses it
---@param timeout number seconds for each request
---@return Pool
local function new(url, timeout)
	return setmetatable({
		url = url; timeout = timeout; clock = 0; answered_at = 0; unanswered = 0;
		links = {}; open = 0; idle = {}; reconnecting = {}; waiting = new_queue(most_waiting);
	}, pool);
end

return { new = new };
