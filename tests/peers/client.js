// Browses the simulator's plant with node-opcua and prints its variables as JSON.
// usage: node client.js URL PKI_FOLDER
"use strict";
console.log = console.error;
const ua = require("node-opcua");

const [url, rootFolder] = process.argv.slice(2);

async function readPlant(session) {
  const index = (await session.readNamespaceArray()).indexOf("urn:plc-sim:plant");
  const { references } = await session.browse({
    nodeId: `ns=${index};s=Plant`,
    nodeClassMask: ua.NodeClass.Variable,
    resultMask: ua.ResultMask.BrowseName,
  });
  const values = await session.read(references.map(({ nodeId }) => ({ nodeId, attributeId: ua.AttributeIds.Value })));
  const entries = values.map(({ value, statusCode }, i) => [
    references[i].browseName.name,
    {
      type: ua.DataType[value.dataType],
      quality: statusCode.name,
      value: value.arrayType === ua.VariantArrayType.Scalar ? value.value : Array.from(value.value),
    },
  ]);
  return Object.fromEntries(entries);
}

ua.OPCUAClient.create({
  connectionStrategy: { maxRetry: 0 },
  clientCertificateManager: new ua.OPCUACertificateManager({ rootFolder }),
})
  .withSessionAsync(url, readPlant)
  .then((plant) => process.stdout.write(JSON.stringify(plant), () => process.exit(0)))
  .catch((error) => {
    console.error(error);
    process.exit(1);
  });
