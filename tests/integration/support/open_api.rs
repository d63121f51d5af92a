//! Holds the answers that tests get from the daemon, and the requests that it takes, to `/openapi.json`.

use std::collections::{BTreeSet, HashMap};
use std::sync::{LazyLock, Mutex};

use boon::{Compiler, SchemaIndex, Schemas};
use reqwest::blocking::Request;
use serde_json::Value;

use super::daemon::{Answer, Daemon};

const JSON: &str = "application/json";
const REFUSED: &str = "/components/responses/Refused";

/// Where this build's daemons listen. Tests ask other servers too.
static PORTS: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());
static SERVED: LazyLock<Description> = LazyLock::new(|| {
    let daemon = Daemon::run("");
    Description::new(daemon.http.get(daemon.url("/openapi.json")).send().unwrap().json().unwrap())
});

pub struct Description {
    document: Value,
    /// From a path to the JSON pointer of its entry.
    paths: matchit::Router<String>,
    schemas: Schemas,
    by_pointer: HashMap<String, SchemaIndex>,
}

pub fn set_checked(port: u16, is_checked: bool) {
    // The benchmark and the long tests are release builds, and must not measure the check.
    match is_checked && cfg!(debug_assertions) {
        true => PORTS.lock().unwrap().insert(port),
        false => PORTS.lock().unwrap().remove(&port),
    };
}

pub fn is_checked(request: &Request) -> bool {
    request.url().port().is_some_and(|port| PORTS.lock().unwrap().contains(&port))
}

pub fn check(request: &Request, answer: &Answer) {
    if let Err(fault) = SERVED.check(request, answer) {
        let (method, path, Answer { status, text, .. }) = (request.method(), request.url().path(), answer);
        panic!("openapi.json does not describe {method} {path}: {fault}\nThe answer was {status} {text:.2000}");
    }
}

impl Description {
    pub fn new(mut document: Value) -> Self {
        let (mut pointers, mut paths) = (Vec::new(), matchit::Router::new());
        close_objects(&mut document, "", &mut pointers);
        for template in document["paths"].as_object().unwrap().keys() {
            paths.insert(template.replace("{rest}", "{*rest}"), child("/paths", template)).unwrap();
        }
        let (mut compiler, mut schemas) = (Compiler::new(), Schemas::new());
        compiler.add_resource("urn:openapi", document.clone()).unwrap();
        let compile = |pointer: String| {
            let address = format!("urn:openapi#{}", pointer.replace('{', "%7B").replace('}', "%7D"));
            (pointer, compiler.compile(&address, &mut schemas).unwrap())
        };
        let by_pointer = pointers.into_iter().map(compile).collect();
        Self { document, paths, schemas, by_pointer }
    }

    /// An error says what to add, and where.
    pub fn check(&self, request: &Request, answer: &Answer) -> Result<(), String> {
        let segments: Vec<_> = request.url().path().split('/').filter(|segment| !segment.is_empty()).collect();
        let path = format!("/{}", segments.join("/"));
        let method = request.method().as_str().to_lowercase();
        let has_body = method != "head";
        let described_as = if !has_body || path.starts_with("/v1/auth/") { "get" } else { &method };
        let operation = self.paths.at(&path).ok().map(|found| child(found.value, described_as));
        let operation = operation.filter(|operation| self.document.pointer(operation).is_some());
        let response = match operation {
            Some(operation) if !answer.hint().contains("no such route") => {
                if answer.status < 300 {
                    self.check_request(&operation, request)?;
                }
                format!("{operation}/responses/{}", answer.status)
            }
            _ if matches!(answer.status, 404 | 405) => REFUSED.into(),
            _ => return Err("add the operation to #/paths".into()),
        };
        let described = self.document.pointer(&response).ok_or_else(|| format!("add #{response}"))?;
        let response = described["$ref"].as_str().map_or(response.as_str(), |target| &target[1..]);
        self.check_response(response, answer, has_body)
    }

    fn check_request(&self, operation: &str, request: &Request) -> Result<(), String> {
        let body = request.body().and_then(|body| serde_json::from_slice(body.as_bytes()?).ok());
        body.map_or(Ok(()), |body| self.validate(&child(&format!("{operation}/requestBody/content"), JSON), &body))
    }

    fn check_response(&self, response: &str, answer: &Answer, has_body: bool) -> Result<(), String> {
        let described = self.document.pointer(response).unwrap();
        let mut headers = described["headers"].as_object().into_iter().flat_map(|headers| headers.keys());
        if let Some(name) = headers.find(|name| !answer.headers.contains_key(*name)) {
            return Err(format!("the answer lacks the header {name} of #{response}"));
        }
        if !answer.headers.contains_key("content-type") {
            let is_empty = described["content"].is_null() && answer.text.is_empty();
            return is_empty.then_some(()).ok_or_else(|| format!("the answer has no content type, unlike #{response}"));
        }
        let media_type = answer.header("content-type").split(';').next().unwrap();
        if described["content"].get(media_type).is_none() {
            return Err(format!("add {media_type:?} to #{response}/content"));
        }
        match media_type == JSON && has_body {
            true => self.validate(&child(&format!("{response}/content"), JSON), &answer.body),
            false => Ok(()),
        }
    }

    fn validate(&self, content: &str, body: &Value) -> Result<(), String> {
        let Some(schema) = self.by_pointer.get(&format!("{content}/schema")) else { return Ok(()) };
        self.schemas.validate(body, *schema).map_err(|error| format!("correct #{content}/schema: {error:#}"))
    }
}

/// Makes an object that lists its fields refuse others, and finds the schemas. The served document leaves answers
/// open, since a later release may add fields.
fn close_objects(node: &mut Value, pointer: &str, schemas: &mut Vec<String>) {
    if pointer.ends_with("json/schema") {
        schemas.push(pointer.into());
    }
    match node {
        Value::Object(fields) => {
            if fields.contains_key("properties") {
                fields.entry("additionalProperties").or_insert(false.into());
            }
            fields.iter_mut().for_each(|(name, field)| close_objects(field, &child(pointer, name), schemas));
        }
        Value::Array(items) => {
            (items.iter_mut().enumerate())
                .for_each(|(at, item)| close_objects(item, &format!("{pointer}/{at}"), schemas));
        }
        _ => {}
    }
}

fn child(pointer: &str, name: &str) -> String {
    format!("{pointer}/{}", name.replace('/', "~1"))
}
