-- Text for the log.

local text = {};

--- A client's text, kept on its line.
---@param value any
---@return string
function text.printable(value)
	return (tostring(value):sub(1, 600):gsub("%c", "?"));
end

return text;
