//! Two real providers, each with the client `jitsi`, and the people `host` (in the group `hosts`) and `member`.

use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::played::query_of;
use crate::support::browser::Tab;
use crate::support::daemon::{http_client, send};
use crate::support::process::{Process, free_port, shell};
use crate::support::tokens::RSA;
use crate::support::{provided, repository, within};

pub const REAL_SECRET: &str = "b1946ac92492d2347c6235b4d2611184";

pub trait Provider {
    fn issuer(&self) -> String;
    /// In a tab that is on its way to the provider.
    fn sign_in(&self, tab: &Tab, name: &str);
    /// In a tab that the site's logout has sent to the provider.
    fn confirm_logout(&self, tab: &Tab);
}

pub struct OidcProvider {
    port: u16,
    _process: Process,
    _folder: TempDir,
}

impl OidcProvider {
    pub fn start(site: &str) -> Self {
        let (port, folder, mut command) = (free_port(), tempfile::tempdir().unwrap(), Command::new("node"));
        command.arg(repository("tests/providers/oidc-provider.cjs")).args([&port.to_string(), site, REAL_SECRET]);
        command.env("NODE_PATH", format!("{}/oidc-provider/node_modules", provided("ROOMKEY_TEST_TOOLS")));
        Self { port, _process: Process::serve(&mut command, folder.path().join("provider.log"), port), _folder: folder }
    }
}

impl Provider for OidcProvider {
    fn issuer(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    fn sign_in(&self, tab: &Tab, name: &str) {
        tab.wait_for("Sign-in");
        tab.act("[name=login]", "value", name);
        tab.submit("form", "[name=password]", "any");
        tab.wait_for("Authorize");
        tab.act("form button", "click", "");
    }

    fn confirm_logout(&self, tab: &Tab) {
        tab.wait_for("sign-out");
        tab.act("button[value=yes]", "click", "");
    }
}

pub struct Glewlwyd {
    port: u16,
    _process: Process,
    _folder: TempDir,
}

impl Glewlwyd {
    pub fn start(site: &str) -> Self {
        let (port, folder, home) = (free_port(), tempfile::tempdir().unwrap(), provided("ROOMKEY_TEST_GLEWLWYD"));
        let modules = [("user", "user"), ("client", "client"), ("user_auth_scheme", "scheme"), ("plugin", "plugin")]
            .map(|(name, folder)| format!("{name}_module_path = \"{home}/lib/glewlwyd/{folder}\"\n"));
        let config = format!(
            r#"port = {port}; bind_address = "127.0.0.1"; external_url = "http://127.0.0.1:{port}"; api_prefix = "api"
            login_url = "login.html"; static_files_path = "pages"; static_files_mime_types = ({{ extension = ".html"; mime_type = "text/html" }})
            log_mode = "console"; log_level = "DEBUG"; cookie_secure = 0; hash_algorithm = "SHA512"; admin_scope = "g_admin"; profile_scope = "g_profile"
            database = {{ type = "sqlite3"; path = "data.db" }}
            {}"#,
            modules.concat()
        );
        std::fs::write(folder.path().join("glewlwyd.conf"), config).unwrap();
        // Its own login page needs half of Debian's web libraries. The test makes that page's calls from a bare one.
        let schema = format!("{home}/share/doc/glewlwyd/database/init.sqlite3.sql.gz");
        shell(
            folder.path(),
            &format!("zcat {schema:?} | sqlite3 data.db; mkdir pages; echo '<p>Glewlwyd' > pages/login.html"),
        );
        let mut command = Command::new(format!("{home}/bin/glewlwyd"));
        command.arg("--config-file=glewlwyd.conf").current_dir(folder.path());
        let provider = Self {
            port,
            _process: Process::serve(&mut command, folder.path().join("provider.log"), port),
            _folder: folder,
        };
        provider.administer(site);
        provider
    }

    fn administer(&self, site: &str) {
        let (http, api) = (http_client(), format!("http://127.0.0.1:{}/api", self.port));
        let login = send(http.post(format!("{api}/auth")).json(&json!({"username": "admin", "password": "password"})));
        let call = |method: &str, path: &str, body: Value| {
            let request = http.request(method.parse().unwrap(), format!("{api}/{path}")).json(&body);
            let answer = send(request.header("cookie", login.header("set-cookie").split(';').next().unwrap()));
            assert_eq!(answer.status, 200, "{path}: {}", answer.text);
            answer.body
        };
        let mut users = call("GET", "mod/user/database", json!({}));
        users["parameters"]["data-format"]["groups"] =
            json!({"multiple": true, "read": true, "write": true, "profile-read": true});
        call("PUT", "mod/user/database", users);
        call("PUT", "mod/user/database/reset", json!({}));
        call("PUT", "scope/openid", json!({"display_name": "OpenID", "password_required": true, "scheme": {}}));
        let parameters = json!({
            "iss": self.issuer(), "jwt-type": "rsa", "jwt-key-size": "256", "key": RSA.private, "cert": RSA.public, "jwks-show": true,
            "auth-type-code-enabled": true, "auth-type-refresh-enabled": true, "pkce-allowed": true, "pkce-required": true,
            "oauth-as-iss-id": true, "allowed-scope": ["openid"], "subject-type": "public", "name-claim": "mandatory",
            "claims": [{"name": "groups", "user-property": "groups", "type": "string", "mandatory": true}],
            "session-management-allowed": true, "session-cookie-name": "SESSION", "session-cookie-expiration": 3600,
            "back-channel-logout-allowed": true, "access-token-duration": 600, "refresh-token-duration": 600, "code-duration": 600,
        });
        call(
            "POST",
            "mod/plugin",
            json!({"module": "oidc", "name": "oidc", "display_name": "OIDC", "parameters": parameters}),
        );
        let client = json!({
            "client_id": "jitsi", "confidential": true, "enabled": true, "client_secret": REAL_SECRET, "scope": [],
            "redirect_uri": [format!("{site}/_sign-in/callback")], "authorization_type": ["code"],
            "token_endpoint_auth_method": ["client_secret_basic"], "post_logout_redirect_uris": format!("{site}/"),
            "backchannel_logout_uri": format!("{site}/_sign-in/backchannel-logout"), "backchannel_logout_session_required": "1",
        });
        call("POST", "client", client);
        for (name, group) in [("host", "hosts"), ("member", "members")] {
            let user = json!({"username": name, "name": name, "password": "password", "enabled": true, "scope": ["openid"], "groups": [group]});
            call("POST", "user", user);
        }
    }

    /// The query of its login page, once the tab has got there.
    fn login_page(tab: &Tab) -> std::collections::HashMap<String, String> {
        within(60.0, "the login page", || tab.get("url").as_str().unwrap().contains("/login.html?"));
        tab.wait_for("Glewlwyd");
        query_of(tab.get("url").as_str().unwrap())
    }

    fn call_from(tab: &Tab, method: &str, path: &str, body: Value) {
        let options =
            json!({"method": method, "headers": {"content-type": "application/json"}, "body": body.to_string()});
        assert_eq!(
            tab.evaluate(&format!("fetch('/api/{path}', {options}).then(answer => answer.status)")),
            200,
            "{path}"
        );
    }
}

impl Provider for Glewlwyd {
    fn issuer(&self) -> String {
        format!("http://127.0.0.1:{}/api/oidc", self.port)
    }

    fn sign_in(&self, tab: &Tab, name: &str) {
        let page = Self::login_page(tab);
        Self::call_from(tab, "POST", "auth", json!({"username": name, "password": "password"}));
        Self::call_from(tab, "PUT", "auth/grant/jitsi", json!({"scope": "openid"}));
        tab.post("url", json!({"url": format!("{}&g_continue", page["callback_url"])}));
    }

    fn confirm_logout(&self, tab: &Tab) {
        // Without an `id_token_hint` its logout page is blank, so this makes the call that its button would.
        assert!(tab.get("url").as_str().unwrap().contains("/oidc/end_session?"));
        let session = tab.get("cookie/SESSION")["value"].take();
        Self::call_from(tab, "DELETE", &format!("oidc/session/{}", session.as_str().unwrap()), json!({}));
    }
}
