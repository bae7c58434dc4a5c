openapi: 3.1.0
info:
  title: sketchd
  version: "1"
  description: The native API. docs/http-api.md explains it, and docs/queries.md the query language.
  license: { name: MIT OR Apache-2.0, identifier: MIT OR Apache-2.0 }
servers: [{ url: "http://127.0.0.1:8127" }]
security: [{}, { bearer: [] }, { basic: [] }]
paths:
  /api/v1/query:
    get:
      summary: Run a query
      parameters:
        - { name: q, in: query, required: true, schema: { type: string }, example: 'quantile(fetch("api.*"), 0.99)' }
        - &from { $ref: "#/components/parameters/from" }
        - &to { $ref: "#/components/parameters/to" }
        - &tz { $ref: "#/components/parameters/tz" }
        - { name: step, in: query, description: "A duration, or calendar months or years such as 1M", schema: { type: string }, example: 5m }
        - &format { name: format, in: query, schema: { enum: [json, csv, rows] }, example: json }
        - { name: explain, in: query, schema: { type: boolean }, example: true }
      responses: &answer
        "200":
          description: The answer
          headers:
            sketchd-warning: { description: One for each warning as percent-encoded UTF-8, schema: { type: string } }
          content:
            application/json: { schema: { $ref: "#/components/schemas/Answer" } }
            text/csv: { schema: { type: string } }
        default: &error { $ref: "#/components/responses/Error" }
    post:
      summary: Run a query that is in the body, which may hold the other parameters too
      requestBody:
        content:
          text/plain: { schema: { type: string }, example: 'search("**")' }
          application/json: &parameters { schema: { type: object, required: [q], properties: { q: { type: string } } } }
          application/x-www-form-urlencoded: *parameters
      responses: *answer
  /api/v1/percentiles:
    get:
      summary: One number for each series and percentile
      parameters:
        - &series { name: series, in: query, required: true, schema: { type: string }, example: api.* }
        - { name: p, in: query, schema: { type: string, default: "50,90,99" }, example: "50,99.9" }
        - *from
        - *to
        - *tz
        - *format
      responses: *answer
  /api/v1/operators:
    get:
      summary: The query language's operators, for an editor
      responses:
        "200":
          description: One entry for each name
          content:
            application/json:
              schema:
                type: object
                required: [operators]
                properties:
                  operators:
                    type: array
                    items: { type: object, required: [name, usage, summary], additionalProperties: { type: string } }
        default: *error
  /api/v1/diff:
    get:
      summary: What changed between a range and a baseline, the best explanation first
      description: See what-changed.md.
      parameters:
        - { name: series, in: query, schema: { type: string, default: "**" }, example: api.* }
        - *from
        - *to
        - *tz
        - { name: baseline, in: query, description: How much earlier the baseline is. By default it is just before, schema: { type: string }, example: 1d }
        - { name: limit, in: query, schema: { type: integer, default: 20, minimum: 1, maximum: 200 }, example: 10 }
      responses:
        "200":
          description: The changes that chance does not explain
          content:
            application/json:
              schema:
                type: object
                required: [changes, truncated, before, after, series, candidates]
                properties:
                  warnings: { type: array, items: { type: string } }
                  message: { type: string, description: Why there are no changes }
                  truncated: { type: boolean }
                  before: &range { type: object, required: [from, to], properties: { from: { type: integer }, to: { type: integer } } }
                  after: *range
                  series: { type: integer }
                  candidates: { type: integer }
                  changes:
                    type: array
                    items:
                      type: object
                      required: [name, type, tag, value, kind, score, before, after, query]
                      properties:
                        name: { type: string }
                        type: { $ref: "#/components/schemas/Type" }
                        tag: { type: [string, "null"] }
                        value: { type: [string, "null"] }
                        kind: { enum: [median, tail, volume, rate, level, appeared, vanished] }
                        score: { type: number, minimum: 0, maximum: 1 }
                        unit: { const: ms }
                        before: &figures { type: object, required: [count], additionalProperties: { type: [number, "null"] } }
                        after: *figures
                        query: { type: string }
                        histogram: { type: object, required: [edges, before, after], additionalProperties: { type: array, items: { type: number } } }
        default: *error
  /api/v1/names:
    get:
      summary: List the stored names, with the number of series of each
      parameters:
        - &listed { name: match, in: query, schema: { type: string, default: "**" }, example: api.* }
        - { name: contains, in: query, description: Text in the name, schema: { type: string }, example: LOG }
        - &listedType { name: type, in: query, schema: { $ref: "#/components/schemas/Type" }, example: timer }
        - &listedLimit { name: limit, in: query, schema: { type: integer, default: 1000 }, example: 10 }
      responses:
        "200":
          description: The first names in order
          content:
            application/json:
              schema:
                type: object
                required: [names, series, truncated]
                properties:
                  series: { type: integer }
                  truncated: { type: boolean }
                  names:
                    type: array
                    items:
                      type: object
                      required: [name, type, series]
                      properties: { name: { type: string }, type: { $ref: "#/components/schemas/Type" }, series: { type: integer } }
        default: *error
  /api/v1/tags:
    get:
      summary: List the stored tag keys, with the values of each
      parameters:
        - *listed
        - { name: key, in: query, schema: { type: string }, example: region }
        - { name: contains, in: query, description: Text in key=value, schema: { type: string }, example: US }
        - *listedType
        - *listedLimit
      responses:
        "200":
          description: The first keys in order, and the first values of each
          content:
            application/json:
              schema:
                type: object
                required: [tags, truncated]
                properties:
                  truncated: { type: boolean }
                  tags:
                    type: array
                    items:
                      type: object
                      required: [key, total, values]
                      properties: { key: { type: string }, total: { type: integer }, values: { type: array, items: { type: string } } }
        default: *error
  /api/v1/events:
    get:
      summary: The earliest events in a range
      parameters:
        - *from
        - *to
        - *tz
        - { name: limit, in: query, schema: { type: integer, default: 1000, maximum: 10000 }, example: 10 }
      responses:
        "200":
          description: The events
          content:
            application/json:
              schema:
                type: object
                required: [events, truncated]
                properties:
                  warnings: &strings { type: array, items: { type: string } }
                  truncated: { type: boolean }
                  events:
                    type: array
                    items:
                      type: object
                      required: [time, title, text, tags]
                      properties:
                        time: { type: integer }
                        title: { type: string }
                        text: { type: string }
                        tags: *strings
        default: *error
  /api/v1/write:
    post:
      summary: Store statsd lines
      requestBody:
        content:
          text/plain: { schema: { type: string }, example: "api.login:12.3|ms|#region:us\nbad" }
      responses: &report
        "200":
          description: What was taken is on disk
          content:
            application/json: { schema: { $ref: "#/components/schemas/WriteReport" } }
        default: *error
  /api/v1/export:
    get:
      summary: Stream an archive
      parameters: [{ name: series, in: query, schema: { type: string }, example: api.* }, *from, *to, *tz]
      responses:
        "200": { description: The archive, content: &archive { application/octet-stream: {} } }
        default: *error
  /api/v1/import:
    post:
      summary: Add an archive to the store
      requestBody: { content: *archive }
      responses: *report
  /api/v1/batch:
    post:
      summary: Deliver an agent's batch, or its heartbeat
      description: An error with the header `sketchd-not-written` left the store as it was. See formats/batch.md.
      parameters:
        - { name: format, in: query, required: true, schema: { const: 1 }, example: 1 }
        - { name: agent, in: query, required: true, schema: { type: string }, example: web-1 }
        - { name: id, in: query, description: STREAM-NUMBER. A heartbeat has none, schema: { type: string } }
        - { name: sent_ms, in: query, required: true, schema: { type: integer }, example: 1767607200000 }
        - { name: waited_ms, in: query, required: true, schema: { type: integer }, example: 0 }
        - { name: waiting, in: query, required: true, schema: { type: integer }, example: 0 }
      requestBody: { description: An archive's size and its LZ4 block, content: *archive }
      responses:
        "200":
          description: The batch is on disk
          content:
            application/json:
              schema:
                type: object
                required: [duplicate, accepted, rejected, reason]
                properties:
                  duplicate: { type: boolean }
                  accepted: { type: integer }
                  rejected: { type: integer }
                  reason: { type: [string, "null"] }
        default: *error
  /api/v1/series:
    get:
      summary: List series
      parameters:
        - { name: match, in: query, schema: { type: string, default: "**" }, example: api.* }
        - { name: contains, in: query, schema: { type: string }, example: LOG }
        - &type { name: type, in: query, schema: { $ref: "#/components/schemas/Type" }, example: timer }
        - { name: limit, in: query, schema: { type: integer, default: 1000 }, example: 10 }
        - *from
        - *to
        - *tz
      responses:
        "200":
          description: The first series in order
          content:
            application/json:
              schema:
                type: object
                required: [series, total, truncated]
                properties:
                  warnings: *strings
                  total: { type: integer }
                  truncated: { type: boolean }
                  series:
                    type: array
                    items: { $ref: "#/components/schemas/Identity", required: [selector], properties: { selector: { type: string } } }
        default: *error
    delete:
      summary: Delete series, if the server allows it
      parameters: [*series, *type]
      responses:
        "200":
          description: How many there were
          content:
            application/json: { schema: { type: object, required: [deleted], properties: { deleted: { type: integer } } } }
        default: *error
  /api/v1/backup:
    post:
      summary: Copy the store, if the server allows it
      responses:
        "200":
          description: Where the copy is, on the server's machine
          content:
            application/json: { schema: { type: object, required: [path], properties: { path: { type: string } } } }
        default: *error
  /api/v1/status:
    get:
      summary: The server's state
      responses:
        "200":
          description: Counts, sizes and the latest bad lines
          content:
            application/json:
              schema: { type: object, required: [version, healthy, problem, listeners, ingest, store, backends, agents, spool, queries] }
        default: *error
  /metrics:
    get:
      summary: The same numbers for Prometheus
      responses: &text
        "200": { description: Plain text, content: { text/plain: { schema: { type: string } } } }
        default: *error
  /healthz:
    get:
      summary: Whether data is reaching the disk
      security: [{}]
      responses: *text
components:
  securitySchemes:
    bearer: { type: http, scheme: bearer }
    basic: { type: http, scheme: basic, description: The token is the password. }
  parameters:
    from: { name: from, in: query, description: "Epoch seconds, RFC 3339, now or an offset", schema: { type: string }, example: -1h }
    to: { name: to, in: query, description: The first time after the range, schema: { type: string }, example: now+1m }
    tz: { name: tz, in: query, description: The zone of buckets and of times without an offset, schema: { type: string, default: UTC }, example: Europe/Paris }
  responses:
    Error:
      description: The cause
      content:
        application/json:
          schema: { type: object, required: [message], properties: { message: { type: string }, column: { type: integer } } }
  schemas:
    Type: { enum: [timer, counter, gauge, set] }
    Identity:
      type: object
      required: [name, tags, type]
      properties:
        name: { type: string }
        tags: { type: object, additionalProperties: { type: string } }
        type: { $ref: "#/components/schemas/Type" }
    Point:
      type: object
      required: [start, end, count, value, lower, upper]
      properties:
        start: { type: integer }
        end: { type: integer }
        count: { type: number }
        value: { type: number }
        lower: { type: [number, "null"] }
        upper: { type: [number, "null"] }
    Answer:
      oneOf:
        - type: object
          required: [series]
          properties:
            warnings: *strings
            explain: { type: object }
            series:
              type: array
              items:
                $ref: "#/components/schemas/Identity"
                required: [stat, points]
                properties:
                  stat: { type: string }
                  alias: { type: string, description: The whole legend. The name holds it too }
                  unit: { enum: [ms, /s, share] }
                  points: { type: array, items: { $ref: "#/components/schemas/Point" } }
        - { type: object, required: [names], properties: { names: *strings, warnings: *strings } }
        - { type: array, description: The rows format, items: { type: object } }
    WriteReport:
      type: object
      required: [accepted, rejected, errors]
      properties:
        warnings: *strings
        accepted: { type: integer }
        rejected: { type: integer }
        errors:
          type: array
          items:
            type: object
            required: [number, line, reason]
            properties: { number: { type: integer }, line: { type: string }, reason: { type: string } }
