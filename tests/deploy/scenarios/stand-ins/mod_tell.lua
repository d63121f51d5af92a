-- Logs what any of Jitsi's other modules would be given.

local util = module:require "token/util".new(module);
module:log("info", "own_option is %s, and token/util is %s", module:get_option("own_option"), util.is_stock and "stock" or "the shim");
