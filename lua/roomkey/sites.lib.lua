-- Each token host's options. They follow a reload of the configuration, so hold the site and never a copy of its fields.

local daemons = module:require "roomkey/daemon";
local hosts = module:require "roomkey/hosts";

---@class Site
---@field host string
---@field daemon Daemon
---@field realm string
---@field muc_host string
---@field allow_empty_token boolean
---@field enable_domain_verification boolean
---@field asap_require_room_claim boolean
---@field authenticate? fun(session: table, earlier: table?): Failure? set while mod_auth_token is loaded there
---@field has_provider? boolean its authentication module checks tokens through token/util
---@field is_idle boolean no token is checked there after all

---@type table<string, Site>
local by_host = {};

local sites = { by_host = by_host };

---@param site Site
local function read_options(site)
	local context = module:context(site.host);
	site.daemon, site.realm = daemons.of(context);
	site.allow_empty_token = context:get_option_boolean("allow_empty_token", false) == true;
	site.enable_domain_verification = context:get_option_boolean("enable_domain_verification", true) == true;
	site.asap_require_room_claim = context:get_option_boolean("asap_require_room_claim", true) == true;
	site.muc_host = context:get_option_string("muc_mapper_domain", context:get_option_string("muc_mapper_domain_prefix", "conference")
		.. "." .. context:get_option_string("muc_mapper_domain_base", site.host));
	-- Matrix's own module needs an app_id and no key. Jitsi's modules then check nothing, and its people must get in.
	site.is_idle = context:get_option("authentication") == "matrix_user_verification"
		and not (site.has_provider or hosts.has_keys(site.host) or context:get_option("roomkey_realm"));
	if not site.daemon.pool then
		module:log("error", "For %s, roomkey_url must be an http:// or https:// URL, and roomkey_api_token one line", site.host);
	end
end

---@param host string
---@return Site
function sites.of(host)
	if not by_host[host] then
		by_host[host] = { host = host };
		read_options(by_host[host]);
	end
	return by_host[host];
end

--- The site at which a guest host's people log in.
---@param host string
---@return Site?
function sites.behind_guest_host(host)
	local context, candidates, count, only = module:context(host), {}, 0, nil;
	for name, site in pairs(by_host) do
		if site.authenticate then candidates[name], count, only = site, count + 1, site; end
	end
	return candidates[context:get_option_string("main_muc", ""):match("%.(.+)")]
		or candidates[host:match("%.(.+)")]
		or candidates[context:get_option_string("muc_mapper_domain_base")]
		or (count == 1 and only or nil);
end

prosody.events.add_handler("config-reloaded", function ()
	for _, site in pairs(by_host) do read_options(site); end
end, 10);

return sites;
