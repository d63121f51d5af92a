-- Finds the daemon's address for net.connect.
--
-- Prosody's resolver keeps an answer for its whole lifetime, and Docker gives ten minutes to an address that changes
-- whenever the container is replaced. So names go to a libunbound of our own, which keeps them for a second.

local new_basic = require "net.resolvers.basic".new;
local net = require "util.net";
local has_unbound, lunbound = pcall(require, "lunbound");

local families = { { record = 1, conn_type = "tcp4" }, { record = 28, conn_type = "tcp6" } };
local class_in = 1;

local context;

---@return table
local function start_context()
	local settings = {};
	for _, layer in ipairs { lunbound.config, { hoststxt = true }, require "core.configmanager".get("*", "unbound") } do
		for name, value in pairs(layer) do settings[name] = value; end
	end
	local options = { ["cache-max-ttl:"] = "1", ["cache-max-negative-ttl:"] = "1" };
	for name, value in pairs(settings.options or {}) do options[name] = options[name] or value; end
	settings.options = options;
	local started = lunbound.new(settings);
	require "net.server".watchfd(started, function () started:process(); end);
	return started;
end

--- Gives the name's IPv4 addresses, and when those have failed its IPv6 ones.
---@param host string
---@param port integer
---@param extra table
---@return table resolver
local function new_fresh(host, port, extra)
	local resolver, targets, asked = { hostname = host }, {}, 0;
	function resolver:next(give)
		local target = table.remove(targets, 1);
		if target then return give(target.conn_type, target.address, port, extra); end
		asked = asked + 1;
		local family = families[asked];
		if not family then return give(nil); end
		local function receive(answer)
			for _, record in ipairs(answer and not answer.bogus and answer or {}) do
				table.insert(targets, { conn_type = family.conn_type, address = net.ntop(record) });
			end
			self:next(give);
		end
		context = context or start_context();
		if not context:resolve_async(receive, host, family.record, class_in) then receive(nil); end
	end
	return resolver;
end

---@param url table as socket.url parses it
---@return table resolver
return function (url)
	-- Not every resolver that Prosody can use reads /etc/hosts.
	local host = url.host == "localhost" and "127.0.0.1" or url.host;
	local port, extra = tonumber(url.port) or (url.scheme == "https" and 443 or 80), { servername = url.host };
	-- Without libunbound, Prosody starts each look-up with an empty cache.
	if not has_unbound or net.pton((host:gsub("^%[(.*)%]$", "%1"))) then return new_basic(host, port, "tcp", extra); end
	return new_fresh(host, port, extra);
end
