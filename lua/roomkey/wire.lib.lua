-- Questions as the daemon reads them.
--
-- util.json is pure Lua and works letter by letter, so a question about a token goes as flat records instead.
-- docs/http-api.md describes them.

local json = require "util.json";
local valid_utf8 = require "util.encodings".utf8.valid;
local find, type = string.find, type;

---@class Question about a token
---@field realm string
---@field token any
---@field room? string
---@field prefix? any
---@field public_key? any
---@field session? string
---@field handle? string
---@field room_realm? string
---@field terms? Terms

--- Whether a value that a client or another module chose is absent, or text that cannot end its record.
---@param value any
---@return boolean
local function fits_a_record(value)
	return value == nil or (type(value) == "string" and not find(value, "\255", 1, true));
end

---@param question Question|table
---@return string body
---@return string content_type
local function encode(question)
	local token, room, prefix, key = question.token, question.room, question.prefix, question.public_key;
	local is_usual = token and not question.terms and not question.room_realm;
	if is_usual and fits_a_record(token) and fits_a_record(room) and fits_a_record(prefix) and fits_a_record(key) then
		-- One expression makes one string. A loop would make one for each field, at twice the cost.
		local session, handle = question.session, question.handle;
		return "srealm\255" .. question.realm .. "\255stoken\255" .. token
			.. (room and "\255sroom\255" or "") .. (room or "")
			.. (prefix and "\255sprefix\255" or "") .. (prefix or "")
			.. (key and "\255spublic_key\255" or "") .. (key or "")
			.. (session and "\255ssession\255" or "") .. (session or "")
			.. (handle and "\255shandle\255" or "") .. (handle or "")
			.. "\255", "application/vnd.roomkey.flat";
	end
	for name, value in pairs(question) do
		-- A client can put any bytes in its URL, and JSON cannot carry them.
		if type(value) == "string" and not valid_utf8(value) then question[name] = value:gsub("[\128-\255]", "?"); end
	end
	return json.encode(question), "application/json";
end

return { encode = encode };
