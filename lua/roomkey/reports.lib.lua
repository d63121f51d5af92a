-- What the shim tells the daemon about this Prosody, for `roomkey doctor`.

local array = require "util.array";
local modulemanager = require "core.modulemanager";
local hosts = module:require "roomkey/hosts";

local most_at_once, most_in_a_list = 100, 50; -- for the daemon's limit on a request
local compared_texts = { "app_id", "signature_algorithm", "muc_mapper_domain_base" };
local compared_lists = { "asap_accepted_issuers", "asap_accepted_audiences" };
--- Jitsi's modules that decide who starts or moderates a meeting.
local modules_of_note = { "muc_wait_for_host", "token_affiliation", "muc_allowners" };

---@class Reporter
---@field owner table the API of the module that it ends with
---@field host string
---@field name string
---@field site Site
---@field key_server? string that the module has named

--- By the module or the token/util object that each speaks for.
---@type table<table, Reporter>
local reporters = setmetatable({}, { __mode = "k" });
---@type table<Daemon, integer>
local last_sent = {};

local reports = {};

---@param subject table
---@param reporter Reporter
function reports.add(subject, reporter)
	reporters[subject] = reporter;
end

--- The file that other modules get, and whether it is ours.
local util_source, util_path = modulemanager.loader:load_resource("roomkey", "token/util.lib.lua");
local token_util = { path = util_source and util_path or nil, is_ours = (util_source or ""):find('depends("roomkey")', 1, true) ~= nil };

---@param reporter Reporter
---@return table
local function describe(reporter)
	local site = reporter.site;
	local context, own = module:context(site.host), module:context(reporter.host);
	local options = {
		allow_empty_token = site.allow_empty_token;
		enable_domain_verification = site.enable_domain_verification;
		asap_require_room_claim = site.asap_require_room_claim;
	};
	for _, name in ipairs(compared_texts) do options[name] = context:get_option_string(name); end
	for _, name in ipairs(compared_lists) do
		local list = context:get_option_array(name);
		options[name] = list and list[1] and array.slice(list, 1, most_in_a_list) or nil;
	end
	local loaded = array();
	for _, name in ipairs(modules_of_note) do
		if modulemanager.get_module(reporter.host, name) then loaded:push(name); end
	end
	return {
		host = reporter.host; module = reporter.name; realm = site.realm; options = options; key_server = reporter.key_server;
		setup = {
			token_util = token_util; has_muc = hosts.has_muc(site.host); modules = loaded;
			authentication = context:get_option_string("authentication");
			is_disabled = context:get_option("enabled") == false;
			allow_empty_token = site.allow_empty_token;
			host_must_moderate = own:get_option_boolean("roomkey_host_must_moderate", context:get_option_boolean("roomkey_host_must_moderate"));
			auto_owners_disabled = own:get_option_boolean("wait_for_host_disable_auto_owners");
		};
	};
end

--- With very many hosts, each call takes the next hundred.
---@param daemon Daemon
---@return table[]?
function reports.next_for(daemon)
	local all, described = {}, {};
	for _, reporter in pairs(reporters) do
		if reporter.owner.loaded ~= false and reporter.site.daemon == daemon and not reporter.site.is_idle then table.insert(all, reporter); end
	end
	for i = 1, math.min(#all, most_at_once) do
		last_sent[daemon] = (last_sent[daemon] or 0) % #all + 1;
		described[i] = describe(all[last_sent[daemon]]);
	end
	return described[1] and described;
end

return reports;
