-- Questions as the daemon reads them, and its answers as tables.
--
-- util.json is pure Lua and works letter by letter, so the usual login gets by without it in both directions.
-- docs/http-api.md describes the flat form that it uses instead.

local json = require "util.json";
local new_table = require "util.table".create;
local valid_utf8 = require "util.encodings".utf8.valid;

local flat_type = "application/vnd.roomkey.flat";
local admission = "^tallowed\255\255sgeneration\255([^\255]*)\255shandle\255([^\255]*)\255{join\255\255tallowed\255\255}\255\255"
	.. "{claims\255\255(.*)}\255\255$";
local usual_fields = 8; -- a table that starts with room for them is not built anew as it grows

--- Nil unless it has a token, and every value is a string that cannot end its record.
---@param question table
---@return string?
local function encode_flat(question)
	local records = "";
	for name, value in pairs(question) do
		if type(value) ~= "string" or value:find("\255", 1, true) then return nil; end
		if name ~= "token" then records = records .. "s" .. name .. "\255" .. value .. "\255"; end
	end
	-- The token is long, and goes last so as to be copied once.
	return question.token and records .. "stoken\255" .. question.token .. "\255";
end

---@param question table
---@return string body
---@return string content_type
local function encode(question)
	local flat = encode_flat(question);
	if flat then return flat, flat_type; end
	for name, value in pairs(question) do
		-- A client can put any bytes in its URL, and JSON cannot carry them.
		if type(value) == "string" and not valid_utf8(value) then question[name] = value:gsub("[\128-\255]", "?"); end
	end
	return json.encode(question), "application/json";
end

---@param body string
---@return table?
local function decode_flat(body)
	local current, parents, depth = new_table(0, usual_fields), new_table(usual_fields, 0), 0;
	for mark, name, text in body:gmatch("(.)([^\255]*)\255([^\255]*)\255") do
		if name == "\254" then name = #current + 1; end
		if mark == "s" then
			current[name] = text;
		elseif mark == "n" then
			current[name] = tonumber(text);
		elseif mark == "t" or mark == "f" then
			current[name] = mark == "t";
		elseif mark == "{" then
			depth = depth + 1;
			parents[depth], current[name] = current, new_table(0, usual_fields);
			current = current[name];
		elseif mark == "}" and depth > 0 then
			current, depth = parents[depth], depth - 1;
		else
			return nil;
		end
	end
	return depth == 0 and current or nil;
end

--- The answer to a login that opens its room. One pattern reads all that surrounds the claims sooner than a loop does.
---@param body string
---@return table?
local function decode_admission(body)
	local generation, handle, records = body:match(admission);
	local claims = records and decode_flat(records);
	return claims and { allowed = true, claims = claims, generation = generation, handle = handle, join = { allowed = true } };
end

---@param response Response
---@return any answer nil if the body is not what its type says
local function decode(response)
	if response.content_type == flat_type then return decode_admission(response.body) or decode_flat(response.body); end
	return (json.decode(response.body));
end

return { encode = encode, decode = decode, flat_type = flat_type };
