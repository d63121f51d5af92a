//! The API, from the description that the daemon serves and that other tests hold it to.

use serde_json::Value;

use super::{Items, find_all, serve};
use crate::support::daemon::BINARY;

struct Walk<'a> {
    document: &'a Value,
    items: Items,
}

/// A client counts on leaving a field out of a request, and on finding one in an answer.
#[derive(Clone, Copy, PartialEq)]
enum Side {
    Request,
    Answer,
}

pub fn routes_and_fields(binary: &str) -> Items {
    let document = serve(binary, "").get("/openapi.json").body;
    let mut walk = Walk { document: &document, items: Items::new() };
    for (path, item) in entries(&document["paths"]) {
        entries(item)
            .for_each(|(method, operation)| walk.operation(&format!("{} {path}", method.to_uppercase()), operation));
    }
    walk.content("a refusal is", &document["components"]["responses"]["Refused"], Side::Answer);
    walk.items
}

/// No call lists the statuses, so they come from the table in the source.
pub fn codes(source: &str) -> Items {
    let document = serve(BINARY, "").get("/openapi.json").body;
    let with_status = |code: &str| {
        let status = find_all(&format!(r#""{code}" (\d{{3}}) "#), source).pop_first();
        format!("{code} {}", status.unwrap_or_else(|| panic!("no status stands beside {code:?} in the source")))
    };
    list(&document["components"]["schemas"]["Code"]["examples"]).map(|code| with_status(text(code))).collect()
}

impl Walk<'_> {
    fn operation(&mut self, route: &str, operation: &Value) {
        for parameter in list(&operation["parameters"]).filter(|parameter| parameter["in"] != "path") {
            self.items.insert(format!("{route} takes {} {}", text(&parameter["in"]), text(&parameter["name"])));
        }
        self.content(&format!("{route} takes"), &operation["requestBody"], Side::Request);
        for (status, response) in entries(&operation["responses"]) {
            let place = format!("{route} gives {status}");
            self.items.extend(entries(&response["headers"]).map(|(name, _)| format!("{place} header {name}")));
            self.content(&place, response, Side::Answer);
            self.items.insert(place);
        }
    }

    fn content(&mut self, place: &str, message: &Value, side: Side) {
        for (media_type, content) in entries(&message["content"]) {
            self.items.insert(format!("{place} {media_type}"));
            self.schema(&format!("{place} $"), &content["schema"], side);
        }
    }

    fn schema(&mut self, place: &str, schema: &Value, side: Side) {
        if let Some(target) = schema["$ref"].as_str() {
            return self.schema(place, self.document.pointer(&target[1..]).unwrap(), side);
        }
        let types = list(&schema["type"]).map(|name| text(name).to_owned());
        let values = list(&schema["enum"]).chain(list(&schema["const"])).map(Value::to_string);
        self.items.extend(types.chain(values).map(|kind| format!("{place}: {kind}")));
        for (name, field) in entries(&schema["properties"]) {
            let place = format!("{place}.{name}");
            match (side, list(&schema["required"]).any(|required| required == name)) {
                (Side::Request, false) => self.items.insert(format!("{place} is optional")),
                (Side::Answer, true) => self.items.insert(format!("{place} is always there")),
                _ => false,
            };
            self.schema(&place, field, side);
        }
        list(&schema["items"]).for_each(|items| self.schema(&format!("{place}[]"), items, side));
        list(&schema["oneOf"]).for_each(|choice| self.schema(place, choice, side));
    }
}

fn entries(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

/// One value stands for a list of one.
fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice).iter().filter(|item| !item.is_null())
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}
