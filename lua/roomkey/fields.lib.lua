-- The session fields through which Jitsi's other modules see a token.

local of_a_token = {
	"auth_token"; "public_key"; "_jitsi_auth_done";
	"jitsi_meet_room"; "jitsi_meet_domain"; "jitsi_meet_auth_issuer"; "jitsi_meet_str_tenant"; "jitsi_meet_tenant_mismatch";
	"jitsi_meet_context_user"; "jitsi_meet_context_group"; "jitsi_meet_context_features"; "jitsi_meet_context_room";
};

--- What changes during a login without being another module's doing.
local not_a_module_s = require "util.set".new(of_a_token) + require "util.set".new {
	"roomkey"; "roomkey_use"; "username"; "type"; "role"; "auth_scope"; "sasl_handler"; "sasl_resource"; "conn"; "rid";
	"bosh_processing"; "bosh_deferred"; "bosh_wait_timer"; "inactive_timer"; "send_buffer";
};

local fields = {};

--- Other modules index these fields without looking.
---@param value any
---@return table?
local function table_or_nil(value)
	return type(value) == "table" and value or nil;
end

---@param session table
---@param claims table
---@param room string? the room claim as text
function fields.write_claims(session, claims, room)
	local context = table_or_nil(claims.context) or {};
	session.jitsi_meet_room = room;
	session.jitsi_meet_domain = claims.sub;
	session.jitsi_meet_auth_issuer = claims.iss;
	session.jitsi_meet_str_tenant = context.tenant;
	session.jitsi_meet_context_user = table_or_nil(context.user);
	session.jitsi_meet_context_group = context.group;
	session.jitsi_meet_context_features = table_or_nil(context.features);
	session.jitsi_meet_context_room = table_or_nil(context.room);
	if claims.context == nil and claims.user_id then
		session.jitsi_meet_context_user = { id = claims.user_id };
	end
end

--- Makes the token's fields on `target` those of `source`.
---@param target table
---@param source table
---@param extras string[]? more of them, which other modules set
---@return table target
function fields.copy(target, source, extras)
	for _, name in ipairs(of_a_token) do target[name] = source[name]; end
	for _, name in ipairs(extras or {}) do target[name] = source[name]; end
	return target;
end

--- Many modules take a non-nil auth_token as proof of login.
---@param session table
---@param extras string[]?
function fields.clear(session, extras)
	fields.copy(session, {}, extras);
end

---@param session table
---@return table
function fields.snapshot(session)
	local snapshot = {};
	for name, value in pairs(session) do snapshot[name] = value; end
	return snapshot;
end

--- The fields that other modules have set since the snapshot.
---@param session table
---@param snapshot table
---@return string[]
function fields.set_since(session, snapshot)
	local names = {};
	for name, value in pairs(session) do
		if snapshot[name] ~= value and not not_a_module_s:contains(name) then names[#names + 1] = name; end
	end
	return names;
end

--- Whether some module has taken a token for a room on this session, as opposed to merely finding one in its URL.
---@param session table
---@return boolean
function fields.has_claims(session)
	return (session.jitsi_meet_room or session.jitsi_meet_domain) ~= nil;
end

--- By roomkey or by another module. Matrix's own verifies a token by itself, and leaves only the user.
---@param session table
---@return boolean
function fields.is_verified(session)
	return (session.roomkey or session.jitsi_meet_context_user) and true or fields.has_claims(session);
end

--- Takes off a token that nobody verified.
---@param session table
function fields.clear_unverified(session)
	if not fields.is_verified(session) then session.auth_token = nil; end
end

return fields;
