"""Validates the OpenAPI file, calls every operation with its examples, and prints each that agrees."""

import json
import sys
import urllib.error
import urllib.parse
import urllib.request

import jsonschema
import yaml
from openapi_spec_validator import validate

path, server = sys.argv[1:]
with open(path) as file:
    spec = yaml.safe_load(file)
validate(spec)
opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def resolved(item):
    _, _, kind, name = item["$ref"].split("/") if "$ref" in item else [None] * 4
    return spec["components"][kind][name] if name else item


def call(route, method, operation, query):
    bodies = operation.get("requestBody", {}).get("content", {})
    body = bodies["text/plain"]["example"].encode() if "text/plain" in bodies else None
    if "application/octet-stream" in bodies:
        body = opener.open(f"{server}/api/v1/export").read()
    url = f"{server}{route}?{urllib.parse.urlencode(query)}"
    try:
        reply = opener.open(urllib.request.Request(url, body, method=method.upper()))
    except urllib.error.HTTPError as error:
        reply = error
    response = resolved(operation["responses"].get(str(reply.status), operation["responses"]["default"]))
    media = reply.headers.get_content_type()
    described = response["content"][media]
    if media == "application/json":
        jsonschema.validate(json.load(reply), {**described["schema"], "components": spec["components"]})
    return reply.status


for route, operations in spec["paths"].items():
    for method, operation in operations.items():
        parameters = [resolved(parameter) for parameter in operation.get("parameters", [])]
        query = {parameter["name"]: parameter["example"] for parameter in parameters if "example" in parameter}
        assert call(route, method, operation, query) == 200, (route, method)
        for parameter in parameters:
            without = {name: value for name, value in query.items() if name != parameter["name"]}
            expected = 400 if parameter.get("required") else 200
            assert call(route, method, operation, without) == expected, (route, parameter)
    print(route, ",".join(sorted(operations)).upper())
