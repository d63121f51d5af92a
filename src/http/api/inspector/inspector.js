// Everything from the daemon reaches the page through textContent, so a claim is only ever text.

/**
 * @typedef {{name: string, passed: boolean, held: string, expected: string, setting: string, advice?: string}} Check
 * @typedef {{realm: string, allowed: boolean, code: ?string, reason: ?string, room: ?string, tenant: ?string,
 *   header: ?object, claims: ?object, checks: Check[]}} Explanation
 * @typedef {{name: string, profile: string, algorithms: string[], keys: string[]}} Realm
 * @typedef {{version: string, reload_error: ?string, store: {revocations: number, trouble: ?string}, realms: Realm[],
 *   hosted_key_count: number, hosted_keys: {kid: ?string, type: string, path: string}[],
 *   fetched_keys: {source: string, name: string, type: string, stale: boolean}[],
 *   sign_ins: {time: string, realm: string, outcome: string, detail: string}[],
 *   shims: {realm: string, host: string}[],
 *   refusals: {time: string, realm: string, room: ?string, user: ?string, code: string, hint: string}[]}} Status
 */

/** @type {Realm[]} */
let realms = [];

/** @param {string} id */
const element = id => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} id */
const valueOf = id => /** @type {HTMLInputElement} */ (element(id)).value.trim();

/**
 * @param {string} path
 * @param {object} [body]
 * @returns {Promise<any>}
 */
async function ask(path, body) {
  const headers = { Authorization: `Bearer ${valueOf('api-token')}` };
  const response = await fetch(path, body ? { method: 'POST', headers, body: JSON.stringify(body) } : { headers });
  const answer = await response.json();
  const locked = answer.code === 'api_token_required';
  element('unlock').hidden = !locked;
  element('unlocked').hidden = locked;
  if (!response.ok) throw new Error(locked ? answer.reason : `${answer.reason}: ${answer.hint}`);
  return answer;
}

/**
 * @param {string[]} cells The last one fills the rest of the row.
 * @param {string} [className]
 */
function row(cells, className = '') {
  const line = Object.assign(document.createElement('tr'), { className });
  for (const text of cells) line.insertCell().textContent = text;
  if (/advice|empty/.test(className)) line.cells[cells.length - 1].colSpan = 6 - cells.length;
  return line;
}

/**
 * @param {string} id
 * @param {HTMLTableRowElement[]} rows
 */
function fill(id, rows) {
  element(id).replaceChildren(...(rows.length ? rows : [row(['None'], 'empty')]));
}

function isJitsi() {
  return (realms.find(realm => realm.name === valueOf('realm'))?.profile ?? 'jitsi') === 'jitsi';
}

function showFieldsOfRealm() {
  for (const label of document.querySelectorAll('label')) {
    label.hidden = label.className === (isJitsi() ? 'other' : 'jitsi');
  }
}

async function showStatus() {
  /** @type {Status} */
  const status = await ask('v1/inspect');
  const chosen = valueOf('realm');
  realms = status.realms;
  const options = realms.map(({ name }) => new Option(name, name, false, name === chosen));
  element('realm').replaceChildren(...(realms.length > 1 ? [new Option('from the link', '')] : []), ...options);
  showFieldsOfRealm();
  fill('sign-ins', status.sign_ins.map(({ time, realm, outcome, detail }) => row([time, realm, outcome, detail])));
  element('sign-in').hidden = !status.sign_ins.length;
  fill('refusals', status.refusals.map(({ time, realm, room, user, code, hint }) =>
    row([time, realm, room ?? '–', user ?? '–', code, hint])));
  fill('realms', realms.map(({ name, profile, algorithms, keys }) => {
    const hosts = status.shims.filter(shim => shim.realm === name).map(shim => shim.host);
    return row([name, profile, algorithms.join(', '), keys.join(', '), hosts.join(', ') || '–']);
  }));
  fill('keys', [
    ...status.hosted_keys.map(key => row(['hosted', key.type, key.kid ?? '(kid not known)', key.path])),
    ...status.fetched_keys.map(key => row([key.stale ? 'stale' : 'fetched', key.type, key.name, key.source], key.stale ? 'fail' : '')),
  ]);
  element('summary').textContent =
    `roomkey ${status.version} · ${status.hosted_key_count} hosted key(s) · ${status.store.revocations} revocation(s)`;
  const trouble = status.store.trouble ?? (status.reload_error && `The last reload was refused: ${status.reload_error}`);
  if (trouble) throw new Error(trouble);
}

async function showChecks() {
  element('result').hidden = true;
  const target = isJitsi()
    ? { room: valueOf('room') || null, tenant: valueOf('tenant') || null }
    : { request: JSON.parse(valueOf('request') || 'null') };
  /** @type {Explanation} */
  const result = await ask('v1/explain', { realm: valueOf('realm') || null, token: valueOf('token'), ...target });
  const place = [result.realm, result.tenant, result.room].filter(Boolean).join(' / ');
  const scope = result.room || target.request ? '' : '. Only the token was checked.';
  element('verdict').textContent = result.allowed ? `Allowed in ${place}${scope}` : `Refused in ${place}: ${result.reason} [${result.code}]`;
  element('verdict').className = `banner ${result.allowed ? 'ok' : 'fail'}`;
  fill('checks', result.checks.flatMap(check => {
    const outcome = check.passed ? 'ok' : 'fail';
    const advice = check.advice ? [row(['', '', check.advice], `${outcome} advice`)] : [];
    return [row([check.passed ? 'ok' : 'FAIL', check.name, check.held, check.expected, check.setting], outcome), ...advice];
  }));
  element('claims').textContent = JSON.stringify({ header: result.header, claims: result.claims }, null, 2);
  element('result').hidden = false;
}

/**
 * @param {() => Promise<void>} work
 * @param {Event} [event]
 */
async function attempt(work, event) {
  event?.preventDefault();
  element('problem').hidden = true;
  try {
    await work();
  } catch (error) {
    element('problem').textContent = error instanceof Error ? error.message : String(error);
    element('problem').hidden = false;
  }
}

element('check').addEventListener('submit', event => attempt(showChecks, event));
element('unlock').addEventListener('submit', event => attempt(showStatus, event));
element('refresh').addEventListener('click', event => attempt(showStatus, event));
element('realm').addEventListener('change', showFieldsOfRealm);
attempt(showStatus);
