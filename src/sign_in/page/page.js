// The same on every page, so that the policy can name it by its hash. What it does stands in the attributes of body.
const { tell, message, site, link } = document.body.dataset;
const send = (/** @type {?Window} */ to) => to?.postMessage(JSON.parse(message ?? ''), site ?? '');

if (link) location.assign(link);
if (tell === 'opener') send(window.opener);
if (tell === 'parent') {
  // The client removes this frame once it is told, and with it the provider's logout in the frame below.
  new Promise(resolve => {
    addEventListener('load', resolve);
    setTimeout(resolve, 3000);
  }).then(() => send(window.parent));
}
