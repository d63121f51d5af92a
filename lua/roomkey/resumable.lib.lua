-- Finds a session by its resumption id (XEP-0198). mod_smacks files them under the user's name, which a login lacks.

---@type table<string, table>
local by_id = setmetatable({}, { __mode = "v" });

local resumable = {};

---@param session table
function resumable.note(session)
	if session.resumption_token then by_id[session.resumption_token] = session; end
end

---@param host string
---@param id string?
---@return table? session
function resumable.find(host, id)
	local session = by_id[id];
	return session and session.resumption_token == id and session.host == host and session or nil;
end

for _, session in pairs(prosody.full_sessions or {}) do resumable.note(session); end

return resumable;
