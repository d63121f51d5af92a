-- Reads an answer that comes as an outline and its texts; docs/http-api.md describes the form.
--
-- One issuer's tokens share their outline, so outlines are kept once read. They hold names and types, and no value.

local new_table = require "util.table".create;
local find, sub, tonumber = string.find, string.sub, tonumber;

local most_kept, longest_kept = 64, 4096; -- outlines; bytes of one

--- The fields of one table, two items for each: its key, then the mark of its type or a Shape of its own.
---@alias Shape (string|integer|table)[]

---@type table<string, Shape>
local kept, kept_count = {}, 0;

---@param outline string
---@return Shape?
local function read_outline(outline)
	local shape, parents = {}, {};
	for mark, name in outline:gmatch("(.)([^\255]*)\255") do
		if mark == "}" then
			shape = table.remove(parents);
			if not shape then return nil; end
		elseif not find("sbn{", mark, 1, true) then
			return nil;
		else
			local length, kind = #shape, mark == "{" and {} or mark;
			shape[length + 1], shape[length + 2] = name == "\254" and math.floor(length / 2) + 1 or name, kind;
			if mark == "{" then parents[#parents + 1], shape = shape, kind; end
		end
	end
	return not parents[1] and shape or nil;
end

---@param outline string
---@return Shape?
local function read_and_keep(outline)
	local shape = read_outline(outline);
	if shape and #outline <= longest_kept then
		if kept_count == most_kept then kept, kept_count = {}, 0; end
		kept[outline], kept_count = shape, kept_count + 1;
	end
	return shape;
end

---@param shape Shape
---@param body string
---@param start integer where the table's first text begins
---@return table? filled nil if the texts do not fit the shape
---@return integer? next_start
local function fill(shape, body, start)
	local length = #shape;
	local filled = shape[1] == 1 and new_table(length / 2, 0) or new_table(0, length / 2);
	for i = 1, length, 2 do
		local kind = shape[i + 1];
		local value;
		if kind == "s" or kind == "b" or kind == "n" then
			local stop = find(body, "\255", start, true);
			if not stop then return nil; end
			if kind == "b" then value = stop > start; else value = sub(body, start, stop - 1); end
			if kind == "n" then value = tonumber(value); end
			start = stop + 1;
		else
			value, start = fill(kind, body, start);
		end
		if value == nil then return nil; end
		filled[shape[i]] = value;
	end
	return filled, start;
end

---@param body string
---@return table? answer nil if the body is not in this form
local function decode(body)
	local stop = find(body, "\253", 1, true);
	if not stop then return nil; end
	local outline = sub(body, 1, stop - 1);
	local shape = kept[outline] or read_and_keep(outline);
	if not shape then return nil; end
	local answer, next_start = fill(shape, body, stop + 1);
	return next_start == #body + 1 and answer or nil;
end

return { decode = decode, media_type = "application/vnd.roomkey.outlined" };
