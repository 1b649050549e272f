-- For wrk: a tool call. Given a step, each call has a token of its own: the stem and a number.
local threads = 0

function setup(thread)
  threads = threads + 1
  thread:set("number", threads)
end

function init(arguments)
  body, stem, step = arguments[1], arguments[2], tonumber(arguments[3])
  wrk.headers["Content-Type"] = "application/json"
end

function request()
  wrk.headers["Authorization"] = "Bearer " .. stem .. (step and number or "")
  number = number + (step or 0)
  return wrk.format("POST", nil, nil, body)
end
