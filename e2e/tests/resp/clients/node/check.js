// The library named by the first argument, with its default settings, against the URL in REDIS_URL.

import assert from "node:assert/strict";

const url = process.env.REDIS_URL;
const upTo = (count) => Array.from({ length: count }, (_, index) => index + 1);

const checks = {
  async "node-redis"() {
    const { createClient } = await import("redis");
    const client = await createClient({ url }).on("error", assert.ifError).connect();
    assert.match(String(await client.sendCommand(["CLIENT", "INFO"])), /resp=3/);

    assert.equal(await client.set("a", "é", { expiration: { type: "EX", value: 1000 } }), "OK");
    assert.deepEqual(await client.mGet(["a", "absent"]), ["é", null]);
    assert.equal(await client.set("a", "other", { condition: "NX" }), null);
    assert.deepEqual(await client.multi().set("n", 1).incr("n").get("n").exec(), ["OK", 2, "2"]);
    assert.deepEqual(await Promise.all(upTo(500).map(() => client.incr("count"))), upTo(500));

    const keys = new Set();
    for await (const page of client.scanIterator()) page.forEach((key) => keys.add(key));
    assert.deepEqual([...keys].sort(), ["a", "count", "n"]);
    await assert.rejects(client.lPush("list", "1"), /not supported/);

    const token = await client.sendCommand(["CM.SET", "", "carried", "yes"]);
    assert.equal((await client.sendCommand(["CM.GET", token, "carried"]))[1], "yes");
    await client.close();
  },

  async ioredis() {
    const { Redis } = await import("ioredis");
    const client = new Redis(url).on("error", assert.ifError);
    await new Promise((ready) => client.once("ready", ready));

    assert.equal(await client.set("a", Buffer.from([0, 255]), "EX", 1000), "OK");
    assert.deepEqual(await client.mgetBuffer("a", "absent"), [Buffer.from([0, 255]), null]);
    for (const block of [client.multi(), client.pipeline()]) {
      const results = await block.set("n", 1).incr("n").get("n").exec();
      assert.deepEqual(results, [[null, "OK"], [null, 2], [null, "2"]]);
    }
    assert.deepEqual(await Promise.all(upTo(500).map(() => client.incr("count"))), upTo(500));

    const keys = new Set((await client.scanStream().toArray()).flat());
    assert.deepEqual([...keys].sort(), ["a", "count", "n"]);
    await assert.rejects(client.lpush("list", 1), /not supported/);

    const token = await client.call("CM.SET", "", "carried", "yes");
    assert.equal((await client.call("CM.GET", token, "carried"))[1], "yes");
    assert.equal(await client.quit(), "OK");
  },
};

await checks[process.argv[2]]();
