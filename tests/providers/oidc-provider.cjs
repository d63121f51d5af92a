// The certified provider from npm, with its development login. A name that starts with "host" is in the group "hosts".
const { generateKeyPairSync } = require('node:crypto');

const [port, site, secret] = process.argv.slice(2);
const logoutUri = `${site}/_sign-in/backchannel-logout`;

import(require.resolve('oidc-provider')).then(({ default: Provider }) => {
  const provider = new Provider(`http://127.0.0.1:${port}`, {
    clients: [{
      client_id: 'jitsi',
      client_secret: secret,
      redirect_uris: [`${site}/_sign-in/callback`],
      post_logout_redirect_uris: [`${site}/`],
      backchannel_logout_uri: logoutUri,
      backchannel_logout_session_required: true,
    }],
    jwks: { keys: [generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({ format: 'jwk' })] },
    claims: { openid: ['sub'], profile: ['name', 'groups'], email: ['email', 'email_verified'] },
    features: { backchannelLogout: { enabled: true } },
    pkce: { required: () => true },
    findAccount: (_, sub) => ({
      accountId: sub,
      claims: () => ({ sub, name: sub, email: `${sub}@example.com`, email_verified: true, groups: sub.startsWith('host') ? ['hosts'] : [] }),
    }),
    // By default it calls no loopback address, which is where the site under test is.
    fetch: (url, options) => fetch(url, String(url) === logoutUri ? { ...options, dispatcher: undefined, signal: undefined } : options),
  });
  provider.on('backchannel.error', (_, error) => console.error(error));
  provider.listen(Number(port), '127.0.0.1');
});
