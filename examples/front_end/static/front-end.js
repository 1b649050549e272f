// With ?request= the page asks for consent, and without it lists the user's connections.
// Whatever the API says enters the page as a text node or a property, never as markup.

const handle = new URLSearchParams(location.search).get("request");
const consentUrl = `/oauth/api/consent/${encodeURIComponent(handle)}`;
const $ = (selector) => document.querySelector(selector);
const all = (selector) => [...document.querySelectorAll(selector)];

// Kept here, so that the answer comes from the account that this tab shows.
let token = localStorage.getItem("token");

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function show(id) {
  for (const view of all(".view")) view.hidden = view.id !== id;
  $("#switch").hidden = id === "login";
}

/** An event handler that takes one press at a time, and shows what went wrong. */
function action(work) {
  return async (event) => {
    event?.preventDefault();
    for (const each of all(".error")) each.textContent = "";
    for (const button of all("button")) button.disabled = true;
    try {
      await work();
    } catch (error) {
      $("#problem").textContent = error.message;
    } finally {
      for (const button of all("button")) button.disabled = false;
    }
  };
}

async function call(method, url, body) {
  const headers = { "Content-Type": "application/json" };
  if (token) headers.Authorization = `Bearer ${token}`;
  const response = await fetch(url, { method, headers, body: body && JSON.stringify(body) });
  const data = await response.json().catch(() => ({}));
  return { ok: response.ok, status: response.status, data };
}

function refused({ status, data }) {
  if (status === 401) return signOut();
  if (data.error === "login_required") return askToSignIn(data.redirect_to);
  if (data.redirect_to) return location.assign(data.redirect_to);
  throw new Error(data.detail ?? `The site answered ${status}. Try again.`);
}

// Signing in

/** `wayOut` tells a client that asked for a new login that it gets none. */
function askToSignIn(wayOut) {
  for (const each of all(".again")) each.hidden = !wayOut;
  $("#cancel").onclick = () => location.assign(wayOut);
  show("login");
  $("#login").elements.username.focus();
}

function signOut() {
  token = null;
  localStorage.removeItem("token");
  askToSignIn();
}

async function signIn() {
  const credentials = Object.fromEntries(new FormData($("#login")));
  const { ok, data } = await call("POST", "/api/token", credentials);
  if (!ok) throw new Error(data.detail ?? "That did not sign you in.");
  $("#login").reset();
  token = data.access;
  localStorage.setItem("token", token);
  await start();
}

// Consent

let readers = []; // For each field of CONSENT_FORM, its name and a function that gives its value.

async function ask() {
  const result = await call("GET", consentUrl);
  if (!result.ok) return refused(result);
  const question = result.data;
  const shown = {
    ...question,
    client_name: question.client_name || "an app with no name",
    destination: question.user_code ? "The device that shows the code" : question.redirect_host,
    unverified: question.self_declared && !question.verified,
    anyone_could_claim:
      question.self_declared && (question.verified || (question.loopback_only && !question.user_code)),
  };
  for (const each of all("[data-text]")) each.textContent = shown[each.dataset.text];
  for (const each of all("[data-if]")) each.hidden = !shown[each.dataset.if];
  $("#scopes").replaceChildren(...question.scope_choices.map(scopeBox));
  readers = [];
  $("#fields").replaceChildren(...(question.form ?? []).map(formField));
  show("consent");
}

function scopeBox({ name, description, includes, ticked, asked, was_lacking }) {
  const notes = includes.length ? [`Includes: ${includes.join("; ")}`] : [];
  if (was_lacking) notes.push("The app recently needed this, and was refused.");
  else if (!asked) notes.push("The app did not ask for this.");
  const box = element("input", { type: "checkbox", value: name, checked: ticked });
  const words = element("span", {}, description, ...notes.map((n) => element("small", {}, n)));
  return element("label", { className: "choice" }, box, words);
}

function formField(field) {
  const [input, read] = control(field);
  readers.push([field.name, read]);
  if (field.type === "hidden") return input;
  input.id = `field-${field.name}`;
  const label = element("label", { htmlFor: input.id }, field.label);
  const error = element("p", { className: "error", role: "alert" });
  error.dataset.error = field.name;
  const help = element("small", {}, field.help_text);
  return element("div", { className: "field" }, label, input, help, error);
}

function control({ type, choices, multiple, initial }) {
  if (choices) {
    const chosen = [initial].flat();
    const options = choices.map((c) => new Option(c.label, c.value, false, chosen.includes(c.value)));
    const select = element("select", { multiple }, ...options);
    return [select, () => [...select.selectedOptions].map((option) => option.value)];
  }
  if (type === "checkbox") {
    const box = element("input", { type, checked: Boolean(initial) });
    return [box, () => box.checked];
  }
  const input = type === "textarea" ? element("textarea", {}) : element("input", { type });
  input.value = initial ?? "";
  return [input, () => input.value];
}

async function answer(allow) {
  const scopes = all("#scopes :checked").map((box) => box.value);
  const form = Object.fromEntries(readers.map(([name, read]) => [name, read()]));
  const result = await call("POST", consentUrl, { allow, scopes, form });
  if (result.ok) return location.assign(result.data.redirect_to);
  if (result.status !== 400 || typeof result.data.detail === "string") return refused(result);
  for (const [name, messages] of Object.entries(result.data)) {
    const place = all("[data-error]").find((each) => each.dataset.error === name);
    (place ?? $("#problem")).append(`${messages.join(" ")} `);
  }
}

// Connections

async function list(next) {
  const result = await call("GET", next ?? "/oauth/api/connections");
  if (!result.ok) return refused(result);
  if (!next) $("#list").replaceChildren();
  $("#list").append(...result.data.results.map(connection));
  $("#empty").hidden = $("#list").children.length > 0;
  $("#more").hidden = !result.data.next;
  $("#more").onclick = action(() => list(result.data.next));
  show("connections");
}

function connection({ id, client_name, verified, resource, scopes, context, created, last_call }) {
  const end = action(async () => {
    const result = await call("DELETE", `/oauth/api/connections/${id}`);
    return result.ok || result.status === 404 ? list() : refused(result);
  });
  const name = element("bdi", {}, client_name || "An app with no name");
  const since = `since ${new Date(created).toLocaleDateString()}`;
  const notes = [context.purpose ?? "", resource, `${scopes.join(", ")} · ${since}`];
  if (last_call) {
    const { tool, outcome, created } = last_call;
    const when = new Date(created).toLocaleString();
    notes.push(element("span", {}, "Last call: ", element("code", {}, tool), ` · ${outcome} · ${when}`));
  }
  // An element with a ground of its own, since any app can write "Verified" in its name.
  const badge = verified ? element("span", { className: "badge" }, "Verified") : "";
  const words = element("div", {}, name, " ", badge, ...notes.map((n) => element("small", {}, n)));
  return element("li", {}, words, element("button", { type: "button", onclick: end }, "Disconnect"));
}

function start() {
  if (!token) return askToSignIn();
  show(null);
  return handle ? ask() : list();
}

$("#login").onsubmit = action(signIn);
$("#consent").onsubmit = (event) => event.preventDefault();
$("#allow").onclick = action(() => answer(true));
$("#deny").onclick = action(() => answer(false));
$("#switch").onclick = action(signOut);
// Another tab has signed in or out.
addEventListener("storage", () => location.reload());
action(start)();
