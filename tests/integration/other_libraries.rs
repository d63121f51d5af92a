//! Tokens from other people's libraries pass here, and ours pass there.

use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use crate::dialects::{all_profiles, verdict};
use crate::support::daemon::Daemon;
use crate::support::process::run;
use crate::support::provided;
use crate::support::tokens::{EC, Pair, RSA, SECRET, claims, now, part};

/// Evaluates a JavaScript expression on `input`.
fn node(expression: &str, input: Value) -> Value {
    let script = format!("const input = JSON.parse(process.argv[1]); console.log(JSON.stringify({expression}))");
    let folder = Path::new(&provided("ROOMKEY_TEST_TOOLS")).join("issuers");
    serde_json::from_str(&run(Command::new("node").args(["-e", &script, &input.to_string()]).current_dir(folder)).ok())
        .unwrap()
}

fn python(expression: &str, input: Value) -> Value {
    let script =
        format!("import json, sys, jwt, vonage_jwt; input = json.loads(sys.argv[1]); print(json.dumps({expression}))");
    let program = Path::new(&provided("ROOMKEY_TEST_TOOLS")).join("python/bin/python");
    serde_json::from_str(&run(Command::new(program).args(["-c", &script, &input.to_string()])).ok()).unwrap()
}

#[test]
fn pyjwt_and_jsonwebtoken_agree_with_us_both_ways() {
    let (p521, ed) = (Pair::new("EC -pkeyopt ec_paramgen_curve:P-521"), Pair::new("ED25519"));
    for (alg, pair) in [
        ("HS256", None),
        ("RS256", Some(&*RSA)),
        ("PS512", Some(&RSA)),
        ("ES256", Some(&EC)),
        ("ES512", Some(&p521)),
        ("EdDSA", Some(&ed)),
    ] {
        let (private, public) = pair.map_or((SECRET, SECRET), |pair| (&pair.private, &pair.public));
        let daemon = Daemon::run(&crate::support::daemon::key_realm(&format!(
            "signature_algorithm = '{alg}'\napp_secret = '''{public}'''"
        )));
        daemon.write("signing.key", private);
        let ours = daemon
            .cli(&format!("mint --room alpha --name Zoë{}", if pair.is_some() { " --key signing.key" } else { "" }))
            .ok();
        let input = json!({"alg": alg, "private": private, "public": public, "ours": ours, "claims": claims(json!({"name": "Zoë 🎉"}))});
        let mut results = vec![python(
            "[jwt.encode(input['claims'], input['private'], input['alg']), jwt.decode(input['ours'], input['public'], [input['alg']], audience='jitsi')]",
            input.clone(),
        )];
        // npm's jsonwebtoken has no EdDSA.
        results.extend((alg != "EdDSA").then(|| {
            let both = "[jwt.sign(input.claims, input.private, {algorithm: input.alg}), jwt.verify(input.ours, input.public, {algorithms: [input.alg]})]";
            node(&format!("(jwt => {both})(require('jsonwebtoken'))"), input)
        }));
        for result in results {
            assert_eq!(daemon.verdict(result[0].as_str().unwrap()), "200", "{alg}");
            assert_eq!(result[1], part(&ours, 1));
        }
    }
}

#[test]
fn vonage_s_own_packages() {
    let daemon = all_profiles();
    let input =
        json!({"key": RSA.private, "options": {"sub": "ada", "acl": {"paths": {"/*/users/**": {"methods": ["GET"]}}}}});
    for token in [
        node("require('@vonage/jwt').tokenGenerate('app', input.key, input.options)", input.clone()),
        python(
            "vonage_jwt.JwtClient('app', input['key']).generate_application_jwt(input['options']).decode()",
            input.clone(),
        ),
    ] {
        let verdicts = ["GET", "POST"].map(|method| {
            verdict(&daemon, "vonage", token.as_str().unwrap(), json!({"method": method, "path": "/v1/users/u"}))
        });
        assert_eq!(verdicts, ["200", "403 not_permitted"]);
    }
}

#[test]
fn vonage_s_video_sdk() {
    let daemon = all_profiles();
    // The SDK's rounding depends on the fraction of the second, so its clock is set to each half of one.
    let script = "[100, 900].map(millisecond => {
        Date.now = Date.prototype.getTime = () => input.now * 1000 + millisecond;
        return new (require('@vonage/video').Video)({applicationId: 'app', privateKey: input.key}).generateClientToken('s');
    })";
    let tokens = node(script, json!({"key": RSA.private, "now": now()}));
    for (index, lifetime) in [86_400, 86_401].into_iter().enumerate() {
        let token = tokens[index].as_str().unwrap();
        let time = |name| part(token, 1)[name].as_i64().unwrap();
        assert_eq!(time("exp") - time("iat"), lifetime);
        let verdicts = ["/session/s", "/v1/users"]
            .map(|path| verdict(&daemon, "vonage", token, json!({"method": "GET", "path": path})));
        assert_eq!(verdicts, ["200", "403 not_permitted"]);
    }
}

#[test]
fn skyway_s_admin_token_made_with_jsonwebtoken() {
    let daemon = all_profiles();
    let ours = daemon.cli("mint --realm skyway-admin").ok();
    let both = "[jwt.sign({jti: require('crypto').randomUUID(), appId: 'app'}, input.secret, {expiresIn: '3d'}),
                 jwt.verify(input.ours, input.secret)]";
    let result = node(&format!("(jwt => {both})(require('jsonwebtoken'))"), json!({"secret": SECRET, "ours": ours}));
    let verdicts =
        ["skyway-admin", "skyway"].map(|realm| verdict(&daemon, realm, result[0].as_str().unwrap(), Value::Null));
    assert_eq!(verdicts, ["200", "401 wrong_dialect"]);
    assert_eq!(result[1], part(&ours, 1));
}

#[test]
fn skyway_s_own_package() {
    // The package hex-decodes a secret that looks like hex, so this one looks like the console's.
    let secret = "mZ3+Yk0qv8Jx1R/2c9HhT5wLpAeN7uDsGfB4iVoQy6E=";
    let daemon = Daemon::run(&format!("[realm.skyway]\nprofile = 'skyway'\napp_id = 'app'\napp_secret = '{secret}'"));
    let write = json!({"actions": ["write"]});
    let channel = json!({
        "name": "r", "actions": ["write"], "sfuBots": [{"actions": ["write"], "forwardings": [write]}],
        "members": [{"name": "Alice", "actions": ["write"], "publication": write, "subscription": write}],
    });
    let tree = json!({"app": {"id": "app", "turn": true, "actions": ["read"], "channels": [channel]}});
    let rooms = json!({"appId": "app", "rooms": [{"name": "r", "methods": ["create"], "member": {"name": "Alice", "methods": ["publish"]}}]});
    for (version, scope) in [(1, &tree), (2, &tree), (3, &rooms)] {
        daemon.write(
            "scope.json",
            scope
                .to_string()
                .replace("\"forwardings\":[{\"actions\":[\"write\"]}]", "\"forwardings\":{\"actions\":[\"write\"]}"),
        );
        let ours = daemon.cli(&format!("mint --scope scope.json --scope-version {version}")).ok();
        let both = "[new sky.SkyWayAuthToken({jti: sky.uuidV4(), iat: sky.nowInSec(), exp: sky.nowInSec() + 600, ...input.claims}).encode(input.secret),
                     sky.SkyWayAuthToken.Decode(input.ours).scope]";
        let input = json!({"secret": secret, "ours": ours, "claims": {"version": version, "scope": scope}});
        let result = node(&format!("(sky => {both})(require('@skyway-sdk/token'))"), input);
        let publish = |member| json!({"resource": "publication", "action": "create", "channel": {"name": "r"}, "member": {"name": member}});
        assert_eq!(
            ["Alice", "Bob"].map(|member| verdict(&daemon, "skyway", result[0].as_str().unwrap(), publish(member))),
            ["200", "403 not_permitted"]
        );
        assert_eq!(&result[1], scope);
    }
}
