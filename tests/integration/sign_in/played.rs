//! An identity provider that plays any part, and holds the relying party to the protocol.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::support::tokens::{RSA, now};
use crate::support::with;

/// Basic authentication must encode it.
pub const CLIENT_SECRET: &str = "s3cr:t+of/the client%41-0123456789abcdef";
pub const ACCESS_TOKEN: &str = "access-token-of-the-provider";
pub const LOGOUT_EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";

pub struct Played {
    pub url: String,
    part: Arc<Mutex<Part>>,
}

/// The JSON values change what a plain provider would say.
pub struct Part {
    pub issuer: String,
    pub discovery: Value,
    pub claims: Value,
    pub userinfo: Value,
    pub keys: Value,
    pub sign: fn(&Value) -> String,
    /// `basic`, `post` or `none`.
    pub authentication: &'static str,
    /// By the end of the path: a status, and a body or a place to go to.
    pub answers: HashMap<&'static str, (u16, String)>,
    pub asked: Vec<String>,
    pub id_tokens: Vec<String>,
    codes: HashMap<String, HashMap<String, String>>,
}

pub fn pairs(query: &str) -> HashMap<String, String> {
    form_urlencoded::parse(query.as_bytes()).into_owned().collect()
}

pub fn query_of(url: &str) -> HashMap<String, String> {
    pairs(url.split_once('?').unwrap().1)
}

impl Played {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let part = Arc::new(Mutex::new(Part {
            issuer: url.clone(),
            discovery: json!({}),
            claims: json!({}),
            userinfo: json!({}),
            keys: json!({"keys": [RSA.jwk("one")]}),
            sign: |claims| RSA.sign("one", claims),
            authentication: "basic",
            answers: HashMap::new(),
            asked: Vec::new(),
            id_tokens: Vec::new(),
            codes: HashMap::new(),
        }));
        let (weak, own) = (Arc::downgrade(&part), url.clone());
        std::thread::spawn(move || {
            for (stream, part) in listener.incoming().flatten().map_while(|stream| Some((stream, weak.upgrade()?))) {
                let own = own.clone();
                std::thread::spawn(move || serve(stream, &part, &own));
            }
        });
        Self { url, part }
    }

    pub fn part(&self) -> MutexGuard<'_, Part> {
        self.part.lock().unwrap()
    }

    pub fn asked(&self, ending: &str) -> usize {
        self.part().asked.iter().filter(|path| path.ends_with(ending)).count()
    }

    /// Signs the person in, and gives the callback's query.
    pub fn authorize(&self, url: &str) -> String {
        assert!(url.starts_with(&format!("{}/authorize?", self.url)), "{url}");
        self.part().authorize(query_of(url))
    }

    pub fn logout_token(&self, changes: Value) -> String {
        let part = self.part();
        let usual = json!({"iss": part.issuer, "aud": "jitsi", "iat": now(), "exp": now() + 120, "jti": "1", "events": {LOGOUT_EVENT: {}}});
        (part.sign)(&with(&usual, changes))
    }
}

impl Drop for Played {
    fn drop(&mut self) {
        // Wakes the accept loop, which ends once the part has gone.
        let address = self.url["http://".len()..].to_owned();
        std::thread::spawn(move || {
            crate::support::pause(0.1);
            TcpStream::connect(address)
        });
    }
}

impl Part {
    fn authorize(&mut self, request: HashMap<String, String>) -> String {
        for (name, value) in [("response_type", "code"), ("client_id", "jitsi"), ("code_challenge_method", "S256")] {
            assert_eq!(request[name], value);
        }
        // ADFS decodes `state` once more.
        let (code, state) =
            (uuid::Uuid::new_v4().to_string(), percent_decode_str(&request["state"]).decode_utf8_lossy());
        let query = format!("code={code}&state={state}");
        self.codes.insert(code, request);
        query
    }

    fn answer(&mut self, own: &str, target: &str, authorization: &str, body: &str) -> (u16, String) {
        let path = target.split('?').next().unwrap();
        self.asked.push(path.into());
        if let Some((_, answer)) = self.answers.iter().find(|(ending, _)| path.ends_with(**ending)) {
            return answer.clone();
        }
        let document = match path.rsplit('/').next().unwrap() {
            "openid-configuration" | "moved" => {
                let usual = json!({
                    "issuer": self.issuer, "authorization_endpoint": format!("{own}/authorize"), "jwks_uri": format!("{own}/jwks"),
                    "token_endpoint": format!("{own}/token"), "userinfo_endpoint": format!("{own}/userinfo"),
                });
                with(&usual, self.discovery.clone())
            }
            "authorize" => {
                let request = query_of(target);
                return (302, format!("{}?{}", request["redirect_uri"].clone(), self.authorize(request)));
            }
            "jwks" => self.keys.clone(),
            "token" => return self.redeem(authorization, &pairs(body)),
            "userinfo" if authorization == format!("Bearer {ACCESS_TOKEN}") => {
                with(&json!({"sub": self.claims.get("sub").unwrap_or(&json!("ada"))}), self.userinfo.clone())
            }
            _ => return (404, "{}".into()),
        };
        (200, document.to_string())
    }

    fn redeem(&mut self, authorization: &str, form: &HashMap<String, String>) -> (u16, String) {
        let field = |name: &str| form.get(name).map_or("", String::as_str);
        let basic = STANDARD.decode(authorization.trim_start_matches("Basic ")).unwrap_or_default();
        let basic = pairs(&String::from_utf8(basic).unwrap().replacen(':', "=", 1));
        let is_client = match self.authentication {
            "basic" => {
                basic.get("jitsi").is_some_and(|secret| secret == CLIENT_SECRET) && field("client_secret").is_empty()
            }
            "post" => (authorization, field("client_id"), field("client_secret")) == ("", "jitsi", CLIENT_SECRET),
            _ => (authorization, field("client_id"), field("client_secret")) == ("", "jitsi", ""),
        };
        if !is_client {
            return (401, json!({"error": "invalid_client"}).to_string());
        }
        let request = self.codes.remove(field("code")).filter(|request| {
            request["code_challenge"] == URL_SAFE_NO_PAD.encode(Sha256::digest(field("code_verifier")))
                && (field("redirect_uri"), field("grant_type")) == (&request["redirect_uri"], "authorization_code")
        });
        let Some(request) = request else {
            return (
                400,
                json!({"error": "invalid_grant", "error_description": format!("no {}", field("code"))}).to_string(),
            );
        };
        let usual = json!({
            "iss": self.issuer, "aud": "jitsi", "sub": "ada", "iat": now(), "exp": now() + 300, "nonce": request["nonce"],
            "sid": "first", "name": "Ada L", "email": "ada@example.com", "email_verified": true, "groups": ["hosts"],
        });
        let id_token = (self.sign)(&with(&usual, self.claims.clone()));
        self.id_tokens.push(id_token.clone());
        (200, json!({"token_type": "Bearer", "access_token": ACCESS_TOKEN, "id_token": id_token}).to_string())
    }
}

fn serve(stream: TcpStream, part: &Mutex<Part>, own: &str) -> std::io::Result<()> {
    let mut reader = BufReader::new(&stream);
    let head: Vec<String> = (&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let Some(target) = head.first().and_then(|line| line.split(' ').nth(1)) else { return Ok(()) };
    let header =
        |name| head.iter().filter_map(|line| line.split_once(": ")).find(|(own, _)| own.eq_ignore_ascii_case(name));
    let mut body = String::new();
    reader.take(header("content-length").map_or(0, |(_, length)| length.parse().unwrap())).read_to_string(&mut body)?;
    let (status, text) = part.lock().unwrap().answer(own, target, header("authorization").unwrap_or_default().1, &body);
    let (location, text) =
        if status / 100 == 3 { (format!("Location: {text}\r\n"), "") } else { (String::new(), &*text) };
    write!(
        &stream,
        "HTTP/1.1 {status} X\r\nConnection: close\r\n{location}Content-Length: {}\r\n\r\n{text}",
        text.len()
    )
}
