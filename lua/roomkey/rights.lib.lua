-- Compares what grants can earn in a room. The daemon names that from the claims, one right on each line.

local rights = {};

---@param grant Grant
---@param right string
---@return boolean
function rights.has(grant, right)
	return ("\n" .. (grant.rights or "") .. "\n"):find("\n" .. right .. "\n", 1, true) ~= nil;
end

--- Whether `grant` can earn all that `other` could.
---@param grant Grant
---@param other Grant
---@return boolean
function rights.cover(grant, other)
	if not (grant.rights and other.rights) then return false; end
	-- The number of its further claims, any of which might restrict, is not held against a moderator.
	local moderates = rights.has(grant, "moderator");
	for right in other.rights:gmatch("[^\n]+") do
		if not (rights.has(grant, right) or moderates and right:find("^others %d+$")) then return false; end
	end
	return true;
end

--- For two logins with one token, at which other modules may have set different flags.
---@param grant Grant
---@param other Grant
function rights.merge(grant, other)
	if grant.rights and other.rights and not rights.cover(grant, other) then grant.rights = grant.rights .. "\n" .. other.rights; end
end

--- A flag that another module set at the login is a right too: Matrix's modules mark an owner that way.
---@param grant Grant
---@param session table
function rights.add_flags(grant, session)
	for _, name in ipairs(grant.rights and grant.extras or {}) do
		-- A claim's line has an "=", so none can pose as one of these.
		if session[name] == true then grant.rights = grant.rights .. "\nsession." .. name; end
	end
end

return rights;
