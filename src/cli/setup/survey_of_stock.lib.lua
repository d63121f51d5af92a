-- For the survey: the token modules that Prosody runs without the shim.

local array = require "util.array";

--- What the shim takes the place of, each with the module that loads it.
local replaced = {
	{ "auth_token", "mod_auth_token.lua" }; { "token_verification", "mod_token_verification.lua" };
	{ "auth_token", "token/util.lib.lua" }; { "auth_token", "luajwtjitsi.lib.lua" };
};
local others_of_jitsi_s = { "mod_jitsi_session.lua", "mod_muc_meeting_id.lua", "util.lib.lua" };

local open = io.open; -- the survey replaces it for a while

local stock = {};

---@param path string
---@return string? content
function stock.read(path)
	local file = open(path);
	if not file then return nil; end
	local content = file:read("*a");
	file:close();
	return content;
end

---@param plugin_paths string[]
---@return string[]
local function without_the_shim(plugin_paths)
	local folders = array();
	for _, folder in ipairs(plugin_paths) do
		if not stock.read(folder .. "/mod_roomkey.lua") then folders:push((folder:gsub("/+$", ""))); end
	end
	return folders;
end

--- The one with the most of Jitsi's files. Of two full copies, the operator's own would come first.
---@param folders string[]
---@return string?
local function find_jitsi_s(folders)
	local names, best, most = array.pluck(replaced, 2):append(others_of_jitsi_s), nil, 1;
	for _, folder in ipairs(folders) do
		local count = #array.filter(names, function (name) return stock.read(folder .. "/" .. name) ~= nil; end);
		if count >= most then best, most = folder, count; end
	end
	return best;
end

--- In the order of Prosody's plugin loader, which takes no other list of folders than its own.
---@param folders string[]
---@param plugin string
---@param name string
---@return string? path
local function find(folders, plugin, name)
	local own, installed = "/mod_" .. plugin, "/share/lua/" .. _VERSION:match("%S+$");
	for _, folder in ipairs(folders) do
		for _, place in ipairs { own .. "/" .. plugin, own, "/" .. plugin, "", installed, installed .. own } do
			local path = folder .. place .. "/" .. name;
			if stock.read(path) then return path; end
		end
	end
end

---@param plugin_paths string[]
---@return string[] patched the operator's own versions, which come ahead of Jitsi's and differ from them
---@return string? lacking a module, or a library that one needs
function stock.survey(plugin_paths)
	local folders, patched, lacking = without_the_shim(plugin_paths), array(), nil;
	local jitsi_s = find_jitsi_s(folders);
	for _, entry in ipairs(replaced) do
		local plugin, name = entry[1], entry[2];
		local path = find(folders, plugin, name);
		local source = path and stock.read(path);
		if path and jitsi_s and source ~= stock.read(jitsi_s .. "/" .. name) then patched:push(path); end
		if not path and name:find("^mod_") then lacking = lacking or name; end
		for library in ("\n" .. (source or "")):gmatch("\nlocal [%w_]+%s*= require%s*[\"']([%w_.]+)") do
			if not pcall(require, library) then lacking = lacking or "the Lua library " .. library; end
		end
	end
	return patched, lacking;
end

return stock;
