-- Checks tokens for itself through token/util, in each of the ways that Jitsi's modules do.

local async = require "util.async";
local formdecode = require "util.http".formdecode;
local json = require "util.json";
local st = require "util.stanza";
local now = require "util.time".monotonic;
local Util = module:require "token/util";

local plain, system = Util.new(module), Util.new(module);
local key_server = module:get_option_string("prosody_password_public_key_repo_url");
if key_server then system:set_asap_key_server(key_server); end

local function verdict(ok, condition, text)
	return ok and "ok" or ("%s: %s"):format(tostring(condition), text);
end

local function util_for(query)
	if query.as == "system" then return system; end
	if query.as ~= "own" then return plain; end
	local util = Util.new(module);
	if query.key_server then util:set_asap_key_server(query.key_server); end
	if query.issuer then util:set_asap_accepted_issuers({ query.issuer }); end
	if query.audience then util:set_asap_accepted_audiences({ query.audience }); end
	if query.any_room then util:set_asap_require_room_claim(false); end
	util:clear_asap_cache();
	return util;
end

local function on_request(path, answer)
	require "net.http.server".add_handler("GET /" .. module.host .. path, function (event)
		async.runner(function () event.response:send(answer(formdecode(event.request.url.query or "a=b"))); end):run(true);
		return true;
	end);
end

on_request("/check", function (query)
	local util, request = util_for(query), { auth_token = query.token };
	local outcome = verdict(util:process_and_verify_token(request));
	return outcome == "ok" and query.room and verdict(util:verify_room(request, query.room)) or outcome;
end);

on_request("/sign", function () return plain:generateAsapToken("audience"); end);

-- Very many checks in one turn of the loop, after which Prosody stays busy for longer than the time-out.
on_request("/crowd", function (query)
	local outcomes = {};
	local wait, done = async.waiter(tonumber(query.count));
	for _ = 1, tonumber(query.count) do
		async.runner(function ()
			local outcome = verdict(plain:process_and_verify_token({ auth_token = query.token }));
			outcomes[outcome] = (outcomes[outcome] or 0) + 1;
			done();
		end):run(true);
	end
	local busy_until = now() + tonumber(query.busy);
	repeat until now() > busy_until;
	wait();
	return json.encode(outcomes);
end);

-- The filter on dialling out, and a module that takes a new token in the middle of a session.
module:hook("iq-set/host/urn:test:dial", function (event)
	local session, room = event.origin, event.stanza.tags[1].attr.room;
	local may_dial = session.auth_token and plain:verify_room(session, room);
	session.send(may_dial and st.reply(event.stanza) or st.error_reply(event.stanza, "auth", "forbidden"));
	return true;
end);

module:hook("iq-set/host/urn:test:token", function (event)
	local session = event.origin;
	session.auth_token = event.stanza.tags[1]:get_text();
	session.send(plain:process_and_verify_token(session) and st.reply(event.stanza) or st.error_reply(event.stanza, "auth", "forbidden"));
	return true;
end);
