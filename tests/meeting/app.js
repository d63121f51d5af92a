// The least of Jitsi's web app: it reads a meeting link, joins with lib-jitsi-meet, and lists the events that it gets.
/* global JitsiMeetJS, config */

const app = (window.app = { events: [] });
const note = (...words) => app.events.push(words.filter(word => typeof word === 'string').join(' '));

// Values in the fragment are JSON, and others are dropped.
const fragment = {};
for (const [name, value] of new URLSearchParams(location.hash.slice(1))) {
  try {
    fragment[name] = JSON.parse(value);
  } catch {
    continue;
  }
  if (name.startsWith('config.')) config[name.slice('config.'.length)] = fragment[name];
}
app.token = fragment.jwt ?? new URLSearchParams(location.search).get('jwt');

const [room, tenant] = location.pathname.split('/').filter(Boolean).reverse();
const roomSafe = encodeURIComponent(decodeURIComponent(room).normalize('NFKC').toLowerCase()).toLowerCase();
config.hosts.muc = ['conference', tenant?.replaceAll('.', '_'), config.hosts.domain].filter(Boolean).join('.');
const site = `${location.host}/${tenant ? `${tenant}/` : ''}`;
config.serviceUrl = `${config.bosh ? `http://${site}http-bind` : `ws://${site}xmpp-websocket`}?room=${roomSafe}`;

function signIn() {
  const overrides = Object.entries(fragment).filter(([name]) => name.startsWith('config.'));
  const state = JSON.stringify({ room, roomSafe, tenant, ...Object.fromEntries(overrides) });
  location.href = config.tokenAuthUrl.replace('{state}', encodeURIComponent(state)).replace('{room}', room);
}

// Also moves to a breakout room and back, given that room's domain.
app.join = (name, customDomain) => {
  const conference = (app.conference = app.connection.initJitsiConference(name, { ...config, customDomain }));
  const events = JitsiMeetJS.events.conference;
  conference.on(events.CONFERENCE_JOINED, () => note('CONFERENCE_JOINED'));
  conference.on(events.CONFERENCE_FAILED, error => note('CONFERENCE_FAILED', error));
  conference.on(events.KICKED, () => note('KICKED'));
  conference.on(events.MESSAGE_RECEIVED, (id, text) => id === conference.myUserId() && note('MESSAGE_RECEIVED', text));
  conference.setDisplayName('Someone');
  conference.join();
};

// Later builds of the library do this themselves, in refreshToken: they resume with the new token in the URL.
app.renew = token => {
  const { connection } = app.connection.xmpp;
  const url = new URL(connection.service);
  url.searchParams.set('token', token);
  connection._stropheConn.service = url.href;
  connection.closeWebsocket();
};

JitsiMeetJS.setLogLevel(JitsiMeetJS.logLevels.WARN);
JitsiMeetJS.init({ disableAudioLevels: true, disableThirdPartyRequests: true });
app.connection = new JitsiMeetJS.JitsiConnection(null, app.token, config);
app.connection.addEventListener(JitsiMeetJS.events.connection.CONNECTION_ESTABLISHED, () => {
  note('CONNECTION_ESTABLISHED');
  // It fires again after each resume.
  if (!app.conference) app.join(roomSafe);
});
app.connection.addEventListener(JitsiMeetJS.events.connection.CONNECTION_FAILED, (error, text) => {
  note('CONNECTION_FAILED', error, text);
  if (error === JitsiMeetJS.errors.connection.PASSWORD_REQUIRED && !app.token && config.tokenAuthUrl) signIn();
});
app.connection.connect();
