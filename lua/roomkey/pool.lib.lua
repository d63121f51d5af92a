-- Kept HTTP connections to the daemon. net.http has no time-out, and on 0.12 it connects anew for each request.
--
-- A connection carries one request at a time and is closed if that request gives up. So an answer can only reach
-- the request that asked for it, and a login that waits for a key server holds up no other.

local new_waiter = require "util.async".waiter;
local connect = require "net.connect".connect;
local new_parser = require "net.http.parser".new;
local new_resolver = require "net.resolvers.basic".new;
local new_queue = require "util.queue".new;
local now = require "util.time".monotonic;
local timer = require "util.timer";
local verify_identity = require "util.x509".verify_identity;
local match, sub, tonumber = string.match, string.sub, tonumber;

local most_connections, most_waiting = 128, 1024;
local longest_idle = 8; -- the daemon closes after 10 s, and a firewall may do so without a word
local reconnect_every, reconnect_for = 0.1, 1; -- rides out a restart of the daemon
local shortest_sweep = 0.01;
-- Prosody's parser, which reads any other answer and any that comes in pieces, takes four times as long.
local usual_head = "^HTTP/1%.1 200 OK\r\ncontent%-type: ([^\r]*)\r\ncontent%-length: (%d+)\r\ndate: [^\r]*\r\n\r\n()";

---@class Request
---@field bytes string
---@field wake? fun() resumes the asker; unset once called
---@field body? string of the answer, or nil if there is none
---@field code? integer the answer's status
---@field content_type? string the answer's
---@field problem? string why there is no answer
---@field made_at number
---@field link? Link

---@class Link
---@field conn? table
---@field plain_socket? table that of `conn`, where there is no TLS
---@field request? Request
---@field idle_since? number set once it has carried a request
---@field is_parsing? boolean the parser holds part of an answer
---@field closed? boolean

---@class Pool
---@field url table as socket.url parses it
---@field timeout number
---@field unanswered table<Request, true>
---@field has_timer? boolean
---@field idle Link[] the most recently used last
---@field waiting table
---@field open integer
local pool = {};
pool.__index = pool;

---@param request Request
---@param problem string? nil if it has its answer
function pool:finish(request, problem)
	local wake = request.wake;
	if not wake then return; end
	request.wake, request.problem, self.unanswered[request] = nil, problem, nil;
	wake();
end

---@param link Link
---@param problem string?
function pool:close(link, problem)
	if link.closed then return; end
	link.closed, self.open = true, self.open - 1;
	for i, idle in ipairs(self.idle) do
		if idle == link then table.remove(self.idle, i); end
	end
	if link.conn then link.conn:close(); end
	local request = link.request;
	if request and request.wake then
		request.link = nil;
		if link.idle_since then
			-- The daemon may have closed it while the request was on its way. Every request is safe to repeat.
			self:dispatch(request);
		elseif now() < request.made_at + math.min(reconnect_for, self.timeout / 2) then
			timer.add_task(reconnect_every, function () self:dispatch(request); end);
		else
			self:finish(request, problem or "connection closed");
		end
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
	link.request, link.idle_since = nil, now();
	if request then request.link = nil; end
	if not request or is_last then
		self:close(link);
	else
		self.idle[#self.idle + 1] = link;
		if self.open >= most_connections then self:serve_waiting(); end -- or none can be waiting
	end
	if not (request and request.wake) then return; end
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
		link.is_parsing = nil;
		self:receive(link, parsed.code, headers["content-type"], parsed.body or "", headers.connection == "close");
	end
	local parser = new_parser(receive_parsed, function (problem) self:close(link, problem); end, "client");
	local listeners = { ondisconnect = close, onfail = close };
	function listeners.onconnect(conn)
		link.conn = conn;
		if link.closed then return conn:close(); end
		local socket = conn:socket();
		if url.scheme == "http" then
			link.plain_socket = socket;
		elseif not (socket:getpeerverification() and verify_identity(url.host, false, socket:getpeercertificate())) then
			return self:close(link, "its certificate is not trusted");
		end
		conn:write(link.request.bytes);
	end
	function listeners.onincoming(_, data)
		if link.closed then return; end
		local content_type, length, start = match(data, usual_head);
		if start and tonumber(length) == #data - start + 1 and not link.is_parsing then
			return self:receive(link, 200, content_type, sub(data, start));
		end
		link.is_parsing = true;
		parser:feed(data);
	end
	-- Not every resolver that Prosody can use reads /etc/hosts.
	local host = url.host == "localhost" and "127.0.0.1" or url.host;
	local port = tonumber(url.port) or (url.scheme == "https" and 443 or 80);
	local sslctx = url.scheme == "https" and require "net.http".default.options.sslctx or nil;
	self.open = self.open + 1;
	connect(new_resolver(host, port, "tcp", { servername = url.host }), listeners, { sslctx = sslctx });
end

---@param request Request
function pool:dispatch(request)
	if not request.wake then return; end
	local link = self.idle[#self.idle];
	if link then self.idle[#self.idle] = nil; end
	if link and now() - link.idle_since > longest_idle then
		self:close(link);
		return self:dispatch(request);
	elseif link then
		link.request, request.link = request, link;
		-- Writing to the socket itself saves a turn of the event loop. What it does not take goes the usual way.
		local sent, _, partly = nil, nil, 0;
		if link.plain_socket then sent, _, partly = link.plain_socket:send(request.bytes); end
		if not sent then link.conn:write(request.bytes:sub(math.floor(partly) + 1)); end
	elseif self.open < most_connections then
		request.link = { request = request };
		self:connect(request.link);
	elseif not self.waiting:push(request) then
		self:finish(request, ("%d requests are waiting for it already"):format(most_waiting));
	end
end

function pool:serve_waiting()
	while self.waiting:count() > 0 and (self.idle[1] or self.open < most_connections) do
		self:dispatch(self.waiting:pop());
	end
end

--- One timer serves all requests, since one for each would add about 1% to a login.
---@param delay number
function pool:sweep_in(delay)
	self.has_timer = true;
	timer.add_task(math.max(delay, shortest_sweep), function () self:sweep(); end);
end

--- Gives up on the requests whose time is over.
function pool:sweep()
	local cutoff, oldest, overdue = now() - self.timeout, math.huge, {};
	for request in pairs(self.unanswered) do
		oldest = math.min(oldest, request.made_at);
		if request.made_at <= cutoff then table.insert(overdue, request); end
	end
	-- Set first, so that neither an error in an asker nor a request that it makes can delay the others.
	self.has_timer = false;
	if oldest < math.huge then self:sweep_in(oldest - cutoff); end
	for _, request in ipairs(overdue) do
		local link = request.link;
		if link then
			link.request, request.link = nil, nil; -- or closing it would send the request again
			self:close(link);
		end
		self:finish(request, ("no answer within %g s"):format(self.timeout));
	end
end

--- Waits, in an async context, and no longer than the time-out.
---@param bytes string a whole HTTP request
---@return Request finished
function pool:exchange(bytes)
	local wait, wake = new_waiter();
	local request = { bytes = bytes, wake = wake, made_at = now(), link = nil, body = nil }; -- with room for the rest
	self.unanswered[request] = true;
	if not self.has_timer then self:sweep_in(self.timeout); end
	self:dispatch(request);
	wait();
	return request;
end

---@param url table as socket.url parses it
---@param timeout number seconds for each request
---@return Pool
local function new(url, timeout)
	return setmetatable({ url = url, timeout = timeout, unanswered = {}, idle = {}, waiting = new_queue(most_waiting), open = 0 }, pool);
end

return { new = new };
