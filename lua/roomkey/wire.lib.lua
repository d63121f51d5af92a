-- Questions as the daemon reads them, and its answers.
--
-- util.json is pure Lua and works letter by letter, which would make a login an eighth dearer. So the usual question
-- goes as flat records, and a login's answer comes as an outline and its texts. docs/http-api.md describes both.

local json = require "util.json";
local valid_utf8 = require "util.encodings".utf8.valid;

local wire = { outlined_type = "application/vnd.roomkey.outlined" };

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

---@param question Question
---@return string? records nil unless each value is text that cannot end its record
local function write_records(question)
	local records = {};
	for name, value in pairs(question) do
		if type(value) ~= "string" or value:find("\255", 1, true) then return nil; end
		records[#records + 1] = "s" .. name .. "\255" .. value .. "\255";
	end
	return table.concat(records);
end

---@param question Question|table
---@return string body
---@return string content_type
function wire.encode(question)
	local records = question.token and write_records(question);
	if records then return records, "application/vnd.roomkey.flat"; end
	for name, value in pairs(question) do
		-- A client can put any bytes in its URL, and JSON cannot carry them.
		if type(value) == "string" and not valid_utf8(value) then question[name] = value:gsub("[\128-\255]", "?"); end
	end
	return json.encode(question), "application/json";
end

---@param mark string
---@param text string?
---@return string|number|boolean|nil value nil if the two do not make one
local function read_value(mark, text)
	if text and mark == "b" then return text == "1"; end
	return mark == "s" and text or mark == "n" and tonumber(text) or nil;
end

---@param body string
---@return table? answer nil if the body is not in this form
local function read_outlined(body)
	local middle = body:find("\253", 1, true);
	if not middle then return nil; end
	local next_text, open = body:sub(middle + 1):gmatch("([^\255]*)\255"), { {} };
	for mark, name in body:sub(1, middle - 1):gmatch("(.)([^\255]*)\255") do
		if mark == "}" and open[2] then
			table.remove(open);
		else
			local parent, value = open[#open], mark == "{" and {} or read_value(mark, next_text());
			if value == nil then return nil; end
			parent[name == "\254" and #parent + 1 or name] = value;
			if mark == "{" then table.insert(open, value); end
		end
	end
	return not open[2] and not next_text() and open[1] or nil;
end

---@param body string
---@param content_type string?
---@return any answer a table, if it is well formed
function wire.decode(body, content_type)
	return (content_type == wire.outlined_type and read_outlined or json.decode)(body);
end

return wire;
