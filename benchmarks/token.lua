-- For wrk: each thread posts its own form, and follows its own chain of refresh tokens.
local threads = 0

function setup(thread)
  threads = threads + 1
  thread:set("number", threads)
end

function init(forms)
  form = forms[number]
  wrk.headers["Content-Type"] = "application/x-www-form-urlencoded"
end

function request()
  return wrk.format("POST", nil, nil, form)
end

function response(status, headers, body)
  local token = body:match('"refresh_token": ?"([^"]+)"')
  if token then form = form:gsub("refresh_token=[^&]+", "refresh_token=" .. token) end
end
