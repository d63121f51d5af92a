-- Kept HTTP connections to the daemon. net.http has no time-out, and on 0.12 it connects anew for each request.
--
-- A connection carries one request at a time and is closed if that request gives up. So an answer can only reach
-- the request that asked for it, and a login that waits for a key server holds up no other.

local connect = require "net.connect".connect;
local new_parser = require "net.http.parser".new;
local new_resolver = require "net.resolvers.basic".new;
local new_queue = require "util.queue".new;
local now = require "util.time".monotonic;
local timer = require "util.timer";
local verify_identity = require "util.x509".verify_identity;

local most_connections, most_waiting = 128, 1024;
local longest_idle = 8; -- the daemon closes after 10 s, and a firewall may do so without a word
local reconnect_every, reconnect_for = 0.1, 1; -- rides out a restart of the daemon

---@class Request
---@field bytes string
---@field callback? fun(response: table?, problem: string?) unset once called
---@field reconnect_until number
---@field timer integer
---@field link? Link

---@class Link
---@field conn? table
---@field request? Request
---@field idle_since? number set once it has carried a request
---@field closed? boolean

---@class Pool
---@field url table as socket.url parses it
---@field idle Link[] the most recently used last
---@field waiting table
---@field open integer
local pool = {};
pool.__index = pool;

---@param request Request
---@param response table?
---@param problem string?
local function finish(request, response, problem)
	local callback = request.callback;
	if not callback then return; end
	request.callback = nil;
	timer.stop(request.timer);
	callback(response, problem);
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
	if request and request.callback then
		request.link = nil;
		if link.idle_since then
			-- The daemon may have closed it while the request was on its way. Every request is safe to repeat.
			self:dispatch(request);
		elseif now() < request.reconnect_until then
			timer.add_task(reconnect_every, function () self:dispatch(request); end);
		else
			finish(request, nil, problem or "connection closed");
		end
	end
	self:serve_waiting();
end

---@param link Link
---@param response table
function pool:receive(link, response)
	if response.partial then return; end
	local request = link.request;
	link.request, link.idle_since = nil, now();
	if request then request.link = nil; end
	if not request or response.headers.connection == "close" then
		self:close(link);
	else
		table.insert(self.idle, link);
		self:serve_waiting();
	end
	if request then finish(request, response); end
end

---@param link Link
function pool:connect(link)
	local url = self.url;
	local function close(_, problem) self:close(link, problem and tostring(problem)); end
	local parser = new_parser(function (response) self:receive(link, response); end,
		function (problem) self:close(link, problem); end, "client");
	local listeners = { ondisconnect = close, onfail = close };
	function listeners.onconnect(conn)
		link.conn = conn;
		if link.closed then return conn:close(); end
		local socket = url.scheme == "https" and conn:socket();
		if socket and not (socket:getpeerverification() and verify_identity(url.host, false, socket:getpeercertificate())) then
			return self:close(link, "its certificate is not trusted");
		end
		conn:write(link.request.bytes);
	end
	function listeners.onincoming(_, data)
		if not link.closed then parser:feed(data); end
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
	if not request.callback then return; end
	local link = table.remove(self.idle);
	if link and now() - link.idle_since > longest_idle then
		self:close(link);
		return self:dispatch(request);
	elseif link then
		link.request, request.link = request, link;
		-- Writing to the socket itself saves a turn of the event loop. What it does not take goes the usual way.
		local sent, _, partly = nil, nil, 0;
		if self.url.scheme == "http" then sent, _, partly = link.conn:socket():send(request.bytes); end
		if not sent then link.conn:write(request.bytes:sub(math.floor(partly) + 1)); end
	elseif self.open < most_connections then
		request.link = { request = request };
		self:connect(request.link);
	elseif not self.waiting:push(request) then
		finish(request, nil, ("%d requests are waiting for it already"):format(most_waiting));
	end
end

function pool:serve_waiting()
	while self.waiting:count() > 0 and (self.idle[1] or self.open < most_connections) do
		self:dispatch(self.waiting:pop());
	end
end

--- Calls back exactly once, and within `timeout` seconds.
---@param bytes string a whole HTTP request
---@param timeout number
---@param callback fun(response: table?, problem: string?)
function pool:send(bytes, timeout, callback)
	local request = { bytes = bytes, callback = callback, reconnect_until = now() + math.min(reconnect_for, timeout / 2) };
	request.timer = timer.add_task(timeout, function ()
		request.callback = nil;
		if request.link then self:close(request.link); end
		callback(nil, ("no answer within %g s"):format(timeout));
	end);
	self:dispatch(request);
end

---@param url table as socket.url parses it
---@return Pool
local function new(url)
	return setmetatable({ url = url, idle = {}, waiting = new_queue(most_waiting), open = 0 }, pool);
end

return { new = new };
